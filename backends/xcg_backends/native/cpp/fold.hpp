// `sweeps/matrices.py`, in two passes over the matrices. kernels.cpp includes it for each width.

using Doubles = Lanes<double>;
constexpr Index STEP = LANES<double>;
constexpr Index ROWS_AT_ONCE = 4;  // they share the loads of the vectors

inline double dot(const double* a, const double* b, Index stride) {
  Doubles sum{};
  for (Index i = 0; i < stride; i += STEP) {
    add_product(sum, load<Doubles>(a + i), load<Doubles>(b + i));
  }
  return total(sum);
}

// image = K y, of_y = V'y and of_g = V'g.
inline void multiply(const Folding& m, double* image, double* of_y, double* of_g) {
  const double* y = m.last_y;
  for (Index row = 0; row < m.size; row += ROWS_AT_ONCE) {
    Doubles sums[ROWS_AT_ONCE]{};
    Doubles by_y[ROWS_AT_ONCE];
    Doubles by_g[ROWS_AT_ONCE];
    for (Index r = 0; r < ROWS_AT_ONCE; r++) {
      by_y[r] = filled<double>(y[row + r]);
      by_g[r] = filled<double>(m.g[row + r]);
    }
    const double* known = m.known + row * m.stride;
    const double* unknown = m.unknown + row * m.stride;
    for (Index j = 0, stride = m.stride; j < m.size; j += STEP) {
      const auto y_j = load<Doubles>(y + j);
      auto with_y = load<Doubles>(of_y + j);
      auto with_g = load<Doubles>(of_g + j);
      for (Index r = 0; r < ROWS_AT_ONCE; r++) {
        const auto entry = load<Doubles>(unknown + r * stride + j);
        add_product(sums[r], load<Doubles>(known + r * stride + j), y_j);
        add_product(with_y, by_y[r], entry);
        add_product(with_g, by_g[r], entry);
      }
      store(of_y + j, with_y);
      store(of_g + j, with_g);
    }
    for (Index r = 0; r < ROWS_AT_ONCE; r++) image[row + r] = total(sums[r]);
  }
}

// K += along half' + half along', V -= along of_y', and whole = -K g - V guess.
inline void update(const Folding& m, const double* along, const double* half, const double* of_y,
                   const double* guess) {
  const Index size = m.size;
  const Index stride = m.stride;
  const double* g = m.g;
  // From the last row up, since those are still in the cache.
  for (Index end = (size + ROWS_AT_ONCE - 1) / ROWS_AT_ONCE * ROWS_AT_ONCE; end > 0;) {
    const Index row = end -= ROWS_AT_ONCE;
    Doubles sums[ROWS_AT_ONCE]{};
    Doubles along_r[ROWS_AT_ONCE];
    Doubles half_r[ROWS_AT_ONCE];
    for (Index r = 0; r < ROWS_AT_ONCE; r++) {
      along_r[r] = filled<double>(along[row + r]);
      half_r[r] = filled<double>(half[row + r]);
    }
    double* known = m.known + row * stride;
    double* unknown = m.unknown + row * stride;
    for (Index j = 0; j < size; j += STEP) {
      const auto half_j = load<Doubles>(half + j);
      const auto along_j = load<Doubles>(along + j);
      const auto minus_of_y = -load<Doubles>(of_y + j);
      const auto g_j = load<Doubles>(g + j);
      const auto guess_j = load<Doubles>(guess + j);
      for (Index r = 0; r < ROWS_AT_ONCE; r++) {
        const Index at = r * stride + j;
        const Doubles k =
            load<Doubles>(known + at) + mul_add(along_r[r], half_j, half_r[r] * along_j);
        const Doubles v = mul_add(along_r[r], minus_of_y, load<Doubles>(unknown + at));
        store(known + at, k);
        store(unknown + at, v);
        sums[r] += mul_add(k, g_j, v * guess_j);
      }
    }
    for (Index r = 0; r < ROWS_AT_ONCE; r++) m.whole[row + r] = -total(sums[r]);
  }
}

inline Folded fold(const Folding& m) {
  const Index size = m.size;
  const Index stride = m.stride;
  double* s = m.last_s;
  double* y = m.last_y;
  double* along = m.scratch;
  double* half = along + stride;
  double* of_y = half + stride;
  double* of_g = of_y + stride;
  std::memset(m.scratch, 0, 4 * stride * sizeof(double));
  for (Index i = 0; i < size; i++) {
    s[i] = m.step * m.d[i] - m.u * s[i];
    y[i] = m.y[i] - m.v * y[i];
    along[i] = s[i] / m.diagonal[i];
    half[i] = y[i] * m.diagonal[i];
  }
  const double theta = std::sqrt(dot(s, along, stride)) / std::sqrt(dot(y, half, stride));

  multiply(m, half, of_y, of_g);
  const double share = (1 + dot(y, half, stride) / m.sy) / 2;
  const double along_g = dot(s, m.g, stride) / m.sy;
  for (Index i = 0; i < size; i++) {
    along[i] = s[i] / m.sy;
    half[i] = share * s[i] - half[i];
    of_g[i] = theta * m.diagonal[i] * (of_g[i] - along_g * of_y[i]);
  }
  update(m, along, half, of_y, of_g);
  return {dot(m.g, m.whole, stride), dot(m.whole, m.whole, stride), theta};
}
