// The storage of a dense method's matrices and vectors. dense.hpp has the work on them.
#pragma once

#include "vector.hpp"

namespace xcg {

class Matrices {
 public:
  Matrices() = default;
  Matrices(Index size, Index count)
      : size_(size),
        stride_(padded(size)),
        count_(count),
        vectors_(Vector::filled(SLOTS * stride_, NPY_DOUBLE, 0)) {}

  [[nodiscard]] double* operator[](Slot slot) const { return vectors_.doubles() + slot * stride_; }
  explicit operator bool() const { return size_ > 0; }

  // A solve that takes no step never pays for them.
  void make() {
    if (symmetric_) return;
    const Index entries = (size_ + 3) / 4 * 4 * stride_;
    if (count_ > 1) projector_ = Vector::filled(entries, NPY_DOUBLE, 0);
    symmetric_ = Vector::filled(entries, NPY_DOUBLE, 0);
  }

  [[nodiscard]] Dense dense() {
    make();
    return {size_, stride_, vectors_.doubles(), symmetric_.doubles(), projector_.doubles()};
  }

  // Views of the fields of Python's `Matrices`, padding and all.
  [[nodiscard]] nb::object views() const {
    if (!symmetric_) return nb::none();
    const auto stride = static_cast<npy_intp>(stride_);
    const Shape shape{static_cast<npy_intp>(size_), stride};
    const nb::object rows = vectors_.view({SLOTS, stride});
    return nb::make_tuple(symmetric_.view(shape), projector_ ? projector_.view(shape) : nb::none(),
                          rows[int{LAST_S}], rows[int{LAST_Y}]);
  }

 private:
  Index size_ = 0, stride_ = 0, count_ = 0;
  Vector vectors_, symmetric_, projector_;
};

}  // namespace xcg
