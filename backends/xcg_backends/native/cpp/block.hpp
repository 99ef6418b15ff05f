// Replays a batch's tape, as `lanes.py` lays it out, on the members of one block. It is compiled
// for each width of vector, and for CUDA. It needs operations.hpp, and includes nothing.

constexpr int MEMBERS = 32;  // of a block, whose numbers lie side by side

struct Step {
  unsigned op, to, a, b, c;
};

// An array with a row for each member.
struct Table {
  void* data;
  long long columns, is_double;
};

// `cupy/lanes.py` writes the same fields.
struct Replay {
  const Step* steps;
  long long step_count, registers;
  const double* uniforms;
  double* state;
  long long state_rows, count;
  Table tables[3];  // two to read, and one to write
};

// Works on so many members, which lie side by side. Only the first `count` are real.
// `Tag` keeps the code for one instruction set apart from that for another.
template <int Members, class Tag = void>
struct BlockInterpreter {
  const Replay& job;
  double *registers, *state;
  long long first;
  int count;
  const Step* step;

  XCG_INLINE void run(long long begin, long long end) {
    const Step* const last = job.steps + end;
    for (step = job.steps + begin; step < last; step++) perform(static_cast<Op>(step->op), *this);
  }

  [[nodiscard]] XCG_INLINE double* at(unsigned slot) const {
    return registers + static_cast<long long>(slot) * MEMBERS;
  }

  // A result never shares a slot with an operand.
  template <class Function>
  XCG_INLINE static void each(double* __restrict to, const double* __restrict a,
                              const double* __restrict b, const double* __restrict c,
                              Function function) {
    // clang vectorizes unasked, and would warn of each loop that it cannot.
#if defined(__GNUC__) && !defined(__CUDACC__) && !defined(__clang__)
#pragma omp simd
#endif
    for (int k = 0; k < Members; k++) to[k] = function(a[k], b[k], c[k]);
  }

  XCG_INLINE static void copy(double* to, const double* from) {
    each(to, from, from, from, [](double a, double, double) { return a; });
  }

  template <class Function>
  XCG_INLINE void unary(Function function) {
    const double* a = at(step->a);
    each(at(step->to), a, a, a, [=](double p, double, double) { return function(p); });
  }

  template <class Function>
  XCG_INLINE void binary(Function function) {
    const double* b = at(step->b);
    each(at(step->to), at(step->a), b, b,
         [=](double p, double q, double) { return function(p, q); });
  }

  XCG_INLINE void select() {
    each(at(step->to), at(step->a), at(step->b), at(step->c),
         [](double flag, double p, double q) { return flag > 0 ? p : q; });
  }

  XCG_INLINE void other(Op op) {
    if (op == Op::LOAD) {
      copy(at(step->to), state + static_cast<long long>(step->a) * MEMBERS);
    } else if (op == Op::STORE) {
      copy(state + static_cast<long long>(step->to) * MEMBERS, at(step->a));
    } else if (op == Op::READ) {
      for (int k = 0; k < count; k++)
        at(step->to)[k] = get(step->b != 0 ? job.tables[1] : job.tables[0], k, step->a);
    } else if (op == Op::WRITE) {
      for (int k = 0; k < count; k++) set(k, step->to, at(step->a)[k]);
    } else if (op == Op::UNIFORM) {
      for (int k = 0; k < Members; k++) at(step->to)[k] = job.uniforms[step->a];
    } else {
      bool is_wanted = false;  // a SKIP
      for (int k = 0; k < count; k++) is_wanted |= at(step->a)[k] > 0;
      if (!is_wanted) step += step->to;
    }
  }

  [[nodiscard]] XCG_INLINE double get(Table table, int k, long long column) const {
    const long long place = (first + k) * table.columns + column;
    return table.is_double != 0 ? static_cast<double*>(table.data)[place]
                                : static_cast<float*>(table.data)[place];
  }

  XCG_INLINE void set(int k, long long column, double value) const {
    const Table table = job.tables[2];
    const long long place = (first + k) * table.columns + column;
    if (table.is_double != 0) {
      static_cast<double*>(table.data)[place] = value;
    } else {
      static_cast<float*>(table.data)[place] = static_cast<float>(value);
    }
  }
};
