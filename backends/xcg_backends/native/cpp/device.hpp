// Where the vectors of a solve lie, and what sweeps them: `cpu.hpp` or `gpu.hpp`.
#pragma once

#include "vector.hpp"

namespace xcg {

constexpr Index SUMS = sizeof(Sums<double>) / sizeof(double);
constexpr Index ROW_SUMS = sizeof(RowSums<double>) / sizeof(double);
constexpr Index SUMMARY = sizeof(Summary) / sizeof(double);

inline Index triangle(Index rows) { return rows * (rows + 1) / 2; }

// The first sweep's sums for this many rows, laid end to end from `first` on.
inline Measured measured_at(double* first, Index rows) {
  return {reinterpret_cast<Sums<double>*>(first), reinterpret_cast<RowSums<double>*>(first + SUMS),
          first + SUMS + ROW_SUMS * rows};
}

// Every vector has `size` entries. A `type` is NumPy's number for float32 or float64.
class Device {
 public:
  Device(Index entries, int entry_type) : size(entries), type(entry_type) {}
  virtual ~Device() = default;

  virtual Vector empty(int of_type) = 0;
  virtual Vector zeros() = 0;
  virtual Vector borrowed(nb::handle array, int of_type) = 0;  // the memory stays the caller's
  virtual Vector copy(const Vector& vector) = 0;
  virtual Vector bound(nb::handle array, bool is_number) = 0;

  virtual void receive(nb::handle value) = 0;  // f at the trial
  // Returns f, and sums that hold until the next sweep. Their `gram` begins at the first row that
  // is not known.
  virtual std::pair<double, Measured> measure(const Arrays& a, const MeasureSweep& job) = 0;
  virtual void update_vectors(const Arrays& a, const UpdateSweep& job) = 0;
  virtual Summary minor_sweep(const Arrays& a, const MinorSweep& job) = 0;

  // The CPU's loops. Only it can hold the matrices.
  [[nodiscard]] virtual const Kernels* kernels() const { return nullptr; }
  virtual void stop_threads() {}

  const Index size;
  const int type;
};

}  // namespace xcg
