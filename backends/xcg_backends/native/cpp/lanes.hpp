// Numbers side by side in a vector register of XCG_BYTES bytes; with 0, one number alone.
// It is included inside a namespace of that width, so that no code of one width leaks to another.

#if XCG_BYTES
#define XCG_INLINE inline __attribute__((always_inline))

template <class T>
constexpr Index LANES = XCG_BYTES / sizeof(T);

template <class T, Index Count>
struct Register {
  typedef T Type __attribute__((vector_size(Count * sizeof(T))));  // NOLINT: `using` loses the size
};

// As many T as there are `Like` in a register.
template <class T, class Like = T>
using Lanes = typename Register<T, LANES<Like>>::Type;

template <class To, class From>
XCG_INLINE To converted(From from) {
  return __builtin_convertvector(from, To);
}

XCG_INLINE void prefetch(const void* address) { __builtin_prefetch(address, 0, 2); }

template <class V>
XCG_INLINE auto lane(V v, Index k) {
  return v[k];
}

template <class V>
XCG_INLINE V magnitude(V v) {
  using Bits = decltype(v < v);
  return reinterpret_cast<V>(reinterpret_cast<Bits>(v) & ~reinterpret_cast<Bits>(-V{}));
}

template <class V>
XCG_INLINE V root(V v) {
  for (Index k = 0; k < sizeof(V) / sizeof(v[0]); k++) {
    if constexpr (sizeof(v[0]) == sizeof(float)) {
      v[k] = __builtin_sqrtf(v[k]);
    } else {
      v[k] = __builtin_sqrt(v[k]);
    }
  }
  return v;
}

#else
#define XCG_INLINE inline

template <class T>
constexpr Index LANES = 1;

template <class T, class Like = T>
using Lanes = T;

template <class To, class From>
To converted(From from) {
  return static_cast<To>(from);
}

inline void prefetch(const void* /*address*/) {}

template <class V>
V lane(V v, Index /*k*/) {
  return v;
}

template <class V>
V magnitude(V v) {
  return std::abs(v);
}

template <class V>
V root(V v) {
  return std::sqrt(v);
}
#endif

template <class V>
XCG_INLINE V mul_add(V a, V b, V c) {
  return a * b + c;
}

#if XCG_BYTES && defined(__aarch64__)
XCG_INLINE Lanes<double> mul_add(Lanes<double> a, Lanes<double> b, Lanes<double> c) {
  return vfmaq_f64(c, a, b);
}
XCG_INLINE Lanes<float> mul_add(Lanes<float> a, Lanes<float> b, Lanes<float> c) {
  return vfmaq_f32(c, a, b);
}
#elif XCG_BYTES >= 32
using FourDoubles = Register<double, 4>::Type;
using EightFloats = Register<float, 8>::Type;
XCG_INLINE FourDoubles mul_add(FourDoubles a, FourDoubles b, FourDoubles c) {
  return _mm256_fmadd_pd(a, b, c);
}
XCG_INLINE EightFloats mul_add(EightFloats a, EightFloats b, EightFloats c) {
  return _mm256_fmadd_ps(a, b, c);
}
#endif

#if XCG_BYTES == 32
template <>
XCG_INLINE FourDoubles converted<FourDoubles>(Lanes<float, double> from) {
  return _mm256_cvtps_pd(from);
}
#elif XCG_BYTES == 64
XCG_INLINE Lanes<double> mul_add(Lanes<double> a, Lanes<double> b, Lanes<double> c) {
  return _mm512_fmadd_pd(a, b, c);
}
XCG_INLINE Lanes<float> mul_add(Lanes<float> a, Lanes<float> b, Lanes<float> c) {
  return _mm512_fmadd_ps(a, b, c);
}
template <>
XCG_INLINE Lanes<double> converted<Lanes<double>>(EightFloats from) {
  return _mm512_maskz_cvtps_pd(0xff, from);
}
#endif

template <class V>
XCG_INLINE void add_product(V& sum, V a, V b) {
  sum = mul_add(a, b, sum);
}

template <class V>
XCG_INLINE V load(const void* from) {
  V v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
XCG_INLINE void store(void* to, V v) {
  std::memcpy(to, &v, sizeof v);
}

template <class T, class Like = T>
XCG_INLINE Lanes<T, Like> filled(double value) {
  return static_cast<T>(value) - Lanes<T, Like>{};
}

#if XCG_BYTES
template <class V, Index... K>
XCG_INLINE auto sum_of_halves(V v, std::index_sequence<K...> /*places*/) {
  using Half = typename Register<decltype(lane(v, 0)), sizeof...(K)>::Type;
  return Half{v[K]...} + Half{v[K + sizeof...(K)]...};
}
#endif

// The sum of the lanes, by halves. Taking v's address would keep a running sum out of registers.
template <class V>
XCG_INLINE double total(V v) {
  using T = decltype(lane(v, 0));
  if constexpr (sizeof(V) == sizeof(T)) {
    return lane(v, 0);
  } else {
    return total(sum_of_halves(v, std::make_index_sequence<sizeof(V) / sizeof(T) / 2>{}));
  }
}
