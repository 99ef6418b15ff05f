// Memory for vectors. On the CPU it comes from NumPy, which asks for huge pages and reports to
// tracemalloc.
#pragma once

#include "python.hpp"

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define NPY_TARGET_VERSION NPY_2_0_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL xcg_numpy_api
#include <numpy/arrayobject.h>
#include <numpy/arrayscalars.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "kernels.hpp"

namespace xcg {

using Shape = std::vector<npy_intp>;

inline PyArrayObject* as_array(nb::handle array) {
  return reinterpret_cast<PyArrayObject*>(array.ptr());
}

inline Index padded(Index size) { return (size + PADDING - 1) / PADDING * PADDING; }
inline Index bytes_of(int type) { return type == NPY_DOUBLE ? sizeof(double) : sizeof(float); }

// Whether the kernels can read this object as it is.
inline bool is_readable(nb::handle object, int type) {
  return PyArray_CheckExact(object.ptr()) && PyArray_TYPE(as_array(object)) == type &&
         PyArray_ISCARRAY_RO(as_array(object));
}

inline nb::object readable(nb::handle object, int type) {
  if (is_readable(object, type)) return nb::borrow(object);
  return checked(with_python([&] {
    return PyArray_FROM_OTF(object.ptr(), type, NPY_ARRAY_IN_ARRAY | NPY_ARRAY_ENSUREARRAY);
  }));
}

class Vector {
 public:
  Vector() = default;

  // Aligned, and padded with zeros. The entries themselves are not set.
  Vector(Index size, int type) : size_(size), type_(type), is_own_(true) {
    // Long arrays would all begin at the same offset in a page, and compete for cache lines.
    static thread_local Index made = 0;
    const Index stagger = size < BLOCK ? 0 : made++ * 5 % 64 * 64;
    const Index full = padded(size) * bytes_of(type);
    const auto length = static_cast<npy_intp>(full + 64 + stagger);
    owner_ = checked(PyArray_EMPTY(1, &length, NPY_UINT8, 0));
    char* first = PyArray_BYTES(as_array(owner_)) + stagger;
    data_ = first + (64 - reinterpret_cast<std::uintptr_t>(first) % 64) % 64;
    std::memset(data_ + bytes(), 0, full - bytes());
  }

  // A flat array on a GPU.
  Vector(nb::object array, void* data, Index size, int type, bool is_own)
      : owner_(std::move(array)),
        data_(static_cast<char*>(data)),
        size_(size),
        type_(type),
        is_own_(is_own),
        is_on_gpu_(true) {}

  // The memory of an array, which stays the caller's.
  static Vector borrowed(nb::handle array, Index size, int type) {
    Vector vector;
    vector.size_ = size;
    vector.type_ = type;
    vector.owner_ = readable(array, type);
    if (static_cast<Index>(PyArray_SIZE(as_array(vector.owner_))) != size) {
      throw nb::value_error("an array does not have the length of x");
    }
    vector.data_ = PyArray_BYTES(as_array(vector.owner_));
    return vector;
  }

  static Vector filled(Index size, int type, double value) {
    Vector vector(size, type);
    vector.fill(value);
    return vector;
  }

  // A new array object each time, so that nothing can mistake it for an earlier one.
  [[nodiscard]] nb::object view(const Shape& shape) const {
    if (is_on_gpu_) return owner_;
    nb::object array =
        checked(PyArray_New(&PyArray_Type, static_cast<int>(shape.size()), shape.data(), type_,
                            nullptr, data_, 0, NPY_ARRAY_CARRAY, nullptr));
    if (PyArray_SetBaseObject(as_array(array), owner_.inc_ref().ptr()) < 0)
      throw nb::python_error();
    return array;
  }

  [[nodiscard]] nb::object view() const {
    return owner_ ? view({static_cast<npy_intp>(size_)}) : nb::none();
  }

  // Whether anything but this vector can reach the memory.
  [[nodiscard]] bool is_shared() const {
    if (is_own_) return Py_REFCNT(owner_.ptr()) > 1;
    for (PyObject* array = owner_.ptr(); array && PyArray_CheckExact(array);) {
      const auto* fields = reinterpret_cast<PyArrayObject_fields*>(array);
      if (Py_REFCNT(array) > 1 || fields->weakreflist != nullptr) return true;
      if (fields->base == nullptr) {  // a larger array would be kept alive for a part of it
        return (fields->flags & NPY_ARRAY_OWNDATA) == 0 ||
               static_cast<Index>(PyArray_NBYTES(as_array(array))) != bytes();
      }
      array = fields->base;
    }
    return true;
  }

  // Whether a sweep may overwrite it, padding and all.
  [[nodiscard]] bool is_writable() const { return is_own_ && owner_ && !is_shared(); }

  [[nodiscard]] double get(Index i) const {
    return type_ == NPY_DOUBLE ? doubles()[i] : floats()[i];
  }

  void set(Index i, double value) const {
    if (type_ == NPY_DOUBLE) {
      doubles()[i] = value;
    } else {
      floats()[i] = static_cast<float>(value);
    }
  }

  // Padding and all.
  void fill(double value) const {
    if (type_ == NPY_DOUBLE) std::fill_n(doubles(), padded(size_), value);
    if (type_ == NPY_FLOAT) std::fill_n(floats(), padded(size_), static_cast<float>(value));
  }

  [[nodiscard]] void* data() const { return owner_ ? data_ : nullptr; }
  [[nodiscard]] double* doubles() const { return static_cast<double*>(data()); }
  [[nodiscard]] Index bytes() const { return size_ * bytes_of(type_); }
  [[nodiscard]] int type() const { return type_; }
  [[nodiscard]] bool is_own() const { return is_own_; }
  [[nodiscard]] bool is_on_gpu() const { return is_on_gpu_; }
  explicit operator bool() const { return owner_.is_valid(); }

 private:
  [[nodiscard]] float* floats() const { return static_cast<float*>(data()); }

  nb::object owner_;
  char* data_ = nullptr;
  Index size_ = 0;
  int type_ = NPY_DOUBLE;
  bool is_own_ = false, is_on_gpu_ = false;
};

}  // namespace xcg
