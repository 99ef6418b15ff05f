// What a tape can do, as `Op` in symbol.py lists it. Every interpreter takes it from here, CUDA's
// too. Like entry.hpp, it includes nothing.

enum class Op : unsigned char {
  COPY,
  NEGATE,
  ABS,
  SQRT,
  LOG,
  FLOOR,
  BINADE,
  TO_FLOAT32,
  ADD,
  SUBTRACT,
  MULTIPLY,
  DIVIDE,
  POWER,
  LESS,
  AT_MOST,
  EQUAL,
  LARGER,
  SELECT,
  SKIP,
  CALL,
  UNIFORM,
  LOAD,
  STORE,
  READ,
  WRITE
};

// Hands the operation's arithmetic to the interpreter, which knows where the numbers lie. An
// operation that does none goes to `run.other`.
template <class Interpreter>
XCG_INLINE void perform(Op op, Interpreter& run) {
  using D = double;
  switch (op) {
    case Op::COPY: return run.unary([](D a) { return a; });
    case Op::NEGATE: return run.unary([](D a) { return -a; });
    case Op::ABS: return run.unary([](D a) { return fabs(a); });
    case Op::SQRT: return run.unary([](D a) { return sqrt(a); });
    case Op::LOG: return run.unary([](D a) { return log(a); });
    case Op::FLOOR: return run.unary([](D a) { return floor(a); });
    case Op::BINADE: return run.unary([](D a) { return exp2(logb(a)); });
    case Op::TO_FLOAT32: return run.unary([](D a) { return D{static_cast<float>(a)}; });
    case Op::ADD: return run.binary([](D a, D b) { return a + b; });
    case Op::SUBTRACT: return run.binary([](D a, D b) { return a - b; });
    case Op::MULTIPLY: return run.binary([](D a, D b) { return a * b; });
    case Op::DIVIDE: return run.binary([](D a, D b) { return a / b; });
    case Op::POWER: return run.binary([](D a, D b) { return pow(a, b); });
    case Op::LESS: return run.binary([](D a, D b) { return a < b ? 1.0 : 0.0; });
    case Op::AT_MOST: return run.binary([](D a, D b) { return a <= b ? 1.0 : 0.0; });
    case Op::EQUAL: return run.binary([](D a, D b) { return a == b ? 1.0 : 0.0; });
    case Op::LARGER: return run.binary([](D a, D b) { return a > b ? a : b; });
    case Op::SELECT: return run.select();
    default: return run.other(op);
  }
}
