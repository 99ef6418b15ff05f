// The CPU device: vectors in NumPy's memory, swept in chunks by a thread pool.
#pragma once

#include <algorithm>
#include <array>

#ifdef XCG_X86
#include <cpuid.h>
#endif

#include "device.hpp"
#include "thread_pool.hpp"

namespace xcg {

constexpr Index RELEASES_GIL_FROM = 20'000;  // entries

// The vector widths that this processor runs, in bytes, narrowest first. 0 is scalar code.
inline std::vector<int> widths() {
  std::vector<int> found{0};
#ifdef XCG_VECTORS
  found.push_back(16);
#endif
#ifdef XCG_X86
  // `__builtin_cpu_supports` needs a library that clang does not link on Windows.
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  constexpr unsigned AVX_STATE = 0x06;
  constexpr unsigned AVX512_STATE = 0xe6;
  std::array<unsigned, 4> r{};
  if (__get_cpuid(1, r.data(), &r[1], &r[2], &r[3]) == 0) return found;
  if (!has(r[2], bit_FMA | bit_AVX | bit_OSXSAVE)) return found;
  if (__get_cpuid_count(7, 0, r.data(), &r[1], &r[2], &r[3]) == 0) return found;
  // Asks which registers the system saves.
  __asm__ volatile("xgetbv" : "=a"(r[0]), "=d"(r[3]) : "c"(0));
  if (!has(r[0], AVX_STATE) || !has(r[1], bit_AVX2)) return found;
  found.push_back(32);
  if (has(r[0], AVX512_STATE) && has(r[1], bit_AVX512F | bit_AVX512DQ | bit_AVX512VL))
    found.push_back(64);
#endif
  return found;
}

inline const Kernels& kernels_for(int width, bool is_double) {
  static const std::vector<int> known = widths();
  if (std::find(known.begin(), known.end(), width) == known.end()) {
    throw nb::value_error("this processor has no vectors of that width");
  }
#ifdef XCG_X86
  if (width == 64) return kernels_of_width<64>(is_double);
  if (width == 32) return kernels_of_width<32>(is_double);
#endif
#ifdef XCG_VECTORS
  if (width == 16) return kernels_of_width<16>(is_double);
#endif
  return kernels_of_width<0>(is_double);
}

class Cpu final : public Device {
 public:
  Cpu(nb::handle like, Index threads, int width)
      : Device{size_of(like), PyArray_TYPE(as_array(like))},
        chunks_((size + CHUNK - 1) / CHUNK),
        kernels_(kernels_for(width, type == NPY_DOUBLE)),
        pool_(std::min(threads, chunks_)) {}

  Vector empty(int of_type) override { return {size, of_type}; }
  Vector zeros() override { return Vector::filled(size, type, 0); }

  Vector borrowed(nb::handle array, int of_type) override {
    return Vector::borrowed(array, size, of_type);
  }

  Vector copy(const Vector& vector) override {
    Vector twin(size, vector.type());
    std::memcpy(twin.data(), vector.data(), vector.bytes());
    return twin;
  }

  Vector bound(nb::handle array, bool is_number) override {
    return is_number ? Vector::filled(std::min(size, BLOCK), type, as_double(array))
                     : borrowed(array, type);
  }

  void receive(nb::handle value) override { value_ = as_double(value); }

  std::pair<double, Measured> measure(const Arrays& a, const MeasureSweep& job) override {
    const Index rows = a.pair_count;
    const auto sweep = [&](Index begin, Index end, double* share) {
      kernels_.measure(a, job, begin, end, measured_at(share, rows));
    };
    const Index count = SUMS + ROW_SUMS * rows + triangle(rows);
    Measured all = measured_at(summed(count, Sums<double>::MAXIMA, sweep), rows);
    all.gram += triangle(job.known_rows);
    return {value_, all};
  }

  void update_vectors(const Arrays& a, const UpdateSweep& job) override {
    in_chunks([&](Index, Index begin, Index end) { kernels_.update_vectors(a, job, begin, end); },
              true);
  }

  Summary minor_sweep(const Arrays& a, const MinorSweep& job) override {
    const auto sweep = [&](Index begin, Index end, double* share) {
      kernels_.minor_sweep(a, job, begin, end, *reinterpret_cast<Summary*>(share));
    };
    return *reinterpret_cast<Summary*>(summed(SUMMARY, Summary::MAXIMA, sweep));
  }

  [[nodiscard]] const Kernels* kernels() const override { return &kernels_; }
  void stop_threads() override { pool_.stop(); }

 private:
  // Each chunk has sums of its own, so the number of threads does not change the rounding.
  static constexpr Index CHUNK = 8 * BLOCK;

  static Index size_of(nb::handle like) {
    if (!PyArray_Check(like.ptr()) || PyArray_SIZE(as_array(like)) == 0 ||
        (PyArray_TYPE(as_array(like)) != NPY_DOUBLE && PyArray_TYPE(as_array(like)) != NPY_FLOAT)) {
      throw nb::type_error("x0 must be a NumPy array of float32 or float64, and not empty");
    }
    return PyArray_SIZE(as_array(like));
  }

  template <class Work>
  void in_chunks(const Work& work, bool backwards = false) {
    const auto one = [&](Index chunk, Index /*thread*/) {
      work(chunk, chunk * CHUNK, std::min(size, (chunk + 1) * CHUNK));
    };
    without_gil(size >= RELEASES_GIL_FROM, [&] { pool_.share(chunks_, one, backwards); });
  }

  // Each chunk writes its share of `count` totals, of which the first `maxima` are not sums.
  template <class Work>
  double* summed(Index count, Index maxima, const Work& work) {
    const Index length = (count + 7) / 8 * 8;  // whole cache lines
    shares_.assign(chunks_ * length, 0);
    in_chunks(
        [&](Index chunk, Index begin, Index end) { work(begin, end, &shares_[chunk * length]); });
    for (Index chunk = 1; chunk < chunks_; chunk++) {
      const double* share = &shares_[chunk * length];
      for (Index k = 0; k < count; k++)
        shares_[k] = k < maxima ? larger(shares_[k], share[k]) : shares_[k] + share[k];
    }
    return shares_.data();
  }

  Index chunks_;
  const Kernels& kernels_;
  ThreadPool pool_;
  double value_ = 0;
  std::vector<double> shares_;  // each chunk's sums
};

}  // namespace xcg
