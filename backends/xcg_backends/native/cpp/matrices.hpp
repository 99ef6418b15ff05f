// The storage of the full-memory matrices. fold.hpp has the work on them.
#pragma once

#include <algorithm>

#include "vector.hpp"

namespace xcg {

class Matrices {
 public:
  Matrices() = default;
  explicit Matrices(Index size)
      : size_(size),
        stride_(padded(size)),
        vectors_(Vector::filled(COUNT * stride_, NPY_DOUBLE, 0)) {}

  enum Row : std::uint8_t {
    G,
    Y,
    D,
    DIAGONAL,
    LAST_S,
    LAST_Y,
    WHOLE,
    SCRATCH,
    COUNT = SCRATCH + 4
  };

  [[nodiscard]] double* operator[](Row row) const { return vectors_.doubles() + row * stride_; }
  explicit operator bool() const { return size_ > 0; }

  // K = 0 and V = I.
  void clear() {
    const Index entries = (size_ + 3) / 4 * 4 * stride_;
    if (!known_) {
      unknown_ = Vector(entries, NPY_DOUBLE);
      known_ = Vector(entries, NPY_DOUBLE);
    }
    std::fill_n(known_.doubles(), entries, 0);
    std::fill_n(unknown_.doubles(), entries, 0);
    std::fill_n((*this)[LAST_S], 2 * stride_, 0);
    for (Index i = 0; i < size_; i++) unknown_.doubles()[i * stride_ + i] = 1;
  }

  [[nodiscard]] Folding folding() {
    if (!known_) clear();
    const Matrices& m = *this;
    return {size_, stride_, known_.doubles(), unknown_.doubles(), m[LAST_S], m[LAST_Y], m[G],
            m[Y],  m[D],    m[DIAGONAL],      m[SCRATCH],         m[WHOLE]};
  }

  // Views of K, V and the last pair, padding and all.
  [[nodiscard]] nb::object views() {
    if (!known_) clear();
    const auto stride = static_cast<npy_intp>(stride_);
    const Shape shape{static_cast<npy_intp>(size_), stride};
    const nb::object rows = vectors_.view({COUNT, stride});
    return nb::make_tuple(known_.view(shape), unknown_.view(shape), rows[int{LAST_S}],
                          rows[int{LAST_Y}]);
  }

 private:
  Index size_ = 0, stride_ = 0;
  Vector vectors_, known_, unknown_;
};

}  // namespace xcg
