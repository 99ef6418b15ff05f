// The operations that `recorded_matrices.py` writes down. kernels.cpp includes it for each width.

using Doubles = Lanes<double>;
constexpr Index WIDTH = LANES<double>;
constexpr Index ROWS_AT_ONCE = 4;  // they share the loads of the vectors
constexpr Index MAX_OUTER = 3;

class DenseRun {
 public:
  DenseRun(const Dense& dense, const double* code, Index length)
      : m_(dense),
        rows_((dense.size + ROWS_AT_ONCE - 1) / ROWS_AT_ONCE * ROWS_AT_ONCE),
        columns_((rows_ + WIDTH - 1) / WIDTH * WIDTH),
        code_(code),
        end_(code + length) {}

  // Returns the end of the inner products that it has written.
  double* run(double* dots) {
    while (code_ < end_) {
      switch (static_cast<DenseOp>(integer())) {
        case DenseOp::COMBINE: combine(); break;
        case DenseOp::TIMES: by_entry([](double a, double b) { return a * b; }); break;
        case DenseOp::OVER: by_entry([](double a, double b) { return a / b; }); break;
        case DenseOp::DOT: *dots++ = dot(); break;
        case DenseOp::RESTART: restart(); break;
        case DenseOp::MULTIPLY: multiply(); break;
        case DenseOp::TRANSPOSED: transposed(); break;
      }
    }
    return dots;
  }

 private:
  double number() { return code_ < end_ ? *code_++ : 0; }
  Index integer() { return static_cast<Index>(static_cast<int>(number())); }
  double* vector() { return m_.vectors + integer() % SLOTS * m_.stride; }
  double* matrix() { return integer() > 0 && m_.projector ? m_.projector : m_.symmetric; }

  void combine() {
    double* result = vector();
    for (Index term = 0, count = integer(); term < count && code_ < end_; term++) {
      const double* of = vector();
      const Doubles factor = filled<double>(number());
      for (Index i = 0; i < columns_; i += WIDTH) {
        const Doubles sum = term == 0 ? Doubles{} : load<Doubles>(result + i);
        store(result + i, mul_add(factor, load<Doubles>(of + i), sum));
      }
    }
  }

  template <class Operation>
  void by_entry(Operation operation) {
    double* result = vector();
    const double* a = vector();
    const double* b = vector();
    for (Index i = 0; i < m_.size; i++) result[i] = operation(a[i], b[i]);
    for (Index i = m_.size; i < columns_; i++) result[i] = 0;
  }

  double dot() {
    const double* a = vector();
    const double* b = vector();
    Doubles sum{};
    for (Index i = 0; i < columns_; i += WIDTH) {
      add_product(sum, load<Doubles>(a + i), load<Doubles>(b + i));
    }
    return total(sum);
  }

  void restart() {
    const bool is_wanted = number() != 0;
    const double* diagonal = vector();
    if (!is_wanted) return;
    std::memset(m_.vectors + LAST_S * m_.stride, 0, 2 * m_.stride * sizeof(double));
    for (double* entries : {m_.symmetric, m_.projector}) {
      if (entries == nullptr) continue;
      std::memset(entries, 0, rows_ * m_.stride * sizeof(double));
      for (Index i = 0; i < m_.size; i++) {
        entries[i * m_.stride + i] = entries == m_.symmetric ? diagonal[i] : 1;
      }
    }
  }

  void multiply() {
    double* result = vector();
    double* entries = matrix();
    const double* with = vector();
    const double multiple = number();
    switch (integer()) {
      case 0: sweep<0>(entries, multiple, with, result); break;
      case 1: sweep<1>(entries, multiple, with, result); break;
      case 2: sweep<2>(entries, multiple, with, result); break;
      default: sweep<MAX_OUTER>(entries, multiple, with, result);
    }
    for (Index i = rows_; i < columns_; i++) result[i] = 0;
  }

  // Adds `Outer` outer products to a matrix, and multiplies by it. It runs from the last row up,
  // since the product before it has left those rows in the cache.
  template <Index Outer>
  void sweep(double* entries, double multiple, const double* with, double* result) {
    const double* columns[Outer + 1];
    const double* rows[Outer + 1];
    for (Index k = 0; k < Outer; k++) {
      columns[k] = vector();
      rows[k] = vector();
    }
    const Index stride = m_.stride;
    const Index size = m_.size;
    const Doubles kept = filled<double>(multiple);
    for (Index done = 0; done < rows_; done += ROWS_AT_ONCE) {
      const Index row = Outer > 0 ? rows_ - done - ROWS_AT_ONCE : done;
      // NOLINTNEXTLINE(misc-const-correctness): it is written through unless Outer is 0
      double* first = entries + row * stride;
      Doubles sums[ROWS_AT_ONCE]{};
      Doubles factors[Outer + 1][ROWS_AT_ONCE];
      for (Index k = 0; k < Outer; k++) {
        for (Index r = 0; r < ROWS_AT_ONCE; r++)
          factors[k][r] = filled<double>(columns[k][row + r]);
      }
      for (Index j = 0; j < size; j += WIDTH) {
        const auto with_j = load<Doubles>(with + j);
        Doubles along[Outer + 1];
        for (Index k = 0; k < Outer; k++) along[k] = load<Doubles>(rows[k] + j);
        for (Index r = 0; r < ROWS_AT_ONCE; r++) {
          // NOLINTNEXTLINE(misc-const-correctness): it changes unless Outer is 0
          auto entry = load<Doubles>(first + r * stride + j);
          if constexpr (Outer > 0) {
            Doubles added = factors[0][r] * along[0];
            for (Index k = 1; k < Outer; k++) added = mul_add(factors[k][r], along[k], added);
            entry = mul_add(kept, entry, added);
            store(first + r * stride + j, entry);
          }
          add_product(sums[r], entry, with_j);
        }
      }
      for (Index r = 0; r < ROWS_AT_ONCE; r++) result[row + r] = total(sums[r]);
    }
  }

  void transposed() {
    double* of_a = vector();
    double* of_b = vector();
    const double* entries = matrix();
    const double* a = vector();
    const double* b = vector();
    const Index stride = m_.stride;
    const Index size = m_.size;
    for (Index i = 0; i < columns_; i++) of_a[i] = of_b[i] = 0;
    for (Index row = 0; row < rows_; row += ROWS_AT_ONCE) {
      Doubles by_a[ROWS_AT_ONCE];
      Doubles by_b[ROWS_AT_ONCE];
      for (Index r = 0; r < ROWS_AT_ONCE; r++) {
        by_a[r] = filled<double>(a[row + r]);
        by_b[r] = filled<double>(b[row + r]);
      }
      for (Index j = 0; j < size; j += WIDTH) {
        auto with_a = load<Doubles>(of_a + j);
        auto with_b = load<Doubles>(of_b + j);
        for (Index r = 0; r < ROWS_AT_ONCE; r++) {
          const auto entry = load<Doubles>(entries + (row + r) * stride + j);
          add_product(with_a, by_a[r], entry);
          add_product(with_b, by_b[r], entry);
        }
        store(of_a + j, with_a);
        store(of_b + j, with_b);
      }
    }
  }

  Dense m_;
  Index rows_, columns_;  // the size, rounded up to whole blocks of rows and to whole registers
  const double *code_, *end_;
};

inline double* run_dense(const Dense& dense, double* code, Index length) {
  return DenseRun(dense, code, length).run(code);
}
