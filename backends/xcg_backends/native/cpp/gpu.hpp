// The GPU device, whose vectors are swept by the kernels of kernels.cu. `cupy/gpu.py` supplies the
// memory, the stream and the launches. No Python code runs in a launch or a read, so Ctrl-C cannot
// split a pass.
#pragma once

#include <algorithm>

#include "device.hpp"

namespace xcg {

#include "launch.hpp"

constexpr int MAX_GPU_ROWS = 100;
constexpr Index LAUNCH_BYTES = sizeof(Launch<double, MAX_GPU_ROWS>);
static_assert(LAUNCH_BYTES <= 4096, "CUDA allows a kernel no more bytes of arguments");

template <class T>
class Gpu final : public Device {
 public:
  Gpu(nb::handle context, const nb::dict& kernels, Index entries)
      : Device(entries, sizeof(T) == sizeof(double) ? NPY_DOUBLE : NPY_FLOAT),
        context_(nb::borrow(context)),
        address_(context.attr("address")),
        measure_(kernels["measure"]),
        join_(kernels["join"]),
        update_(kernels["update_vectors"]),
        minor_(kernels["minor"]),
        max_rows_(nb::cast<Index>(kernels["max_rows"])) {
    const auto multiprocessors = nb::cast<Index>(context.attr("multiprocessors"));
    const Index needed = (size + THREADS - 1) / THREADS;
    // A thread adds its entries in T, so in float32 it must not have too many.
    const Index least = type == NPY_FLOAT ? needed / LONGEST_FLOAT_SUM : 0;
    slices_ = std::max(std::min(needed, 2 * multiprocessors), least);
    blocks_ = std::min(needed, 8 * multiprocessors);

    const Index most_totals = SUMS + ROW_SUMS * max_rows_ + triangle(max_rows_) + 1;
    buffers_ = call(context.attr("buffers"), nb::int_(most_totals), nb::int_(slices_));
    arguments_ = nb::make_tuple(buffers_.attr("argument"));
    read_ = buffers_.attr("totals").attr("copy_to_host_async");
    host_address_ = buffers_.attr("on_host").attr("ptr");
    launch_ = static_cast<Argument*>(PyArray_DATA(as_array(arguments_[0])));
    launch_->shares = pointer<double>(buffers_.attr("shares").attr("ptr"));
    launch_->totals = pointer<double>(buffers_.attr("totals").attr("ptr"));
    launch_->size = static_cast<long long>(size);
    launch_->slices = static_cast<int>(slices_);
  }

  Vector empty(int of_type) override {
    const nb::object array = call(of_type == NPY_DOUBLE ? doubles_ : floats_);
    return {array, pointer<void>(call(address_, array)), size, of_type, true};
  }

  Vector zeros() override {
    Vector vector = empty(type);
    call(context_.attr("clear"), vector.view());
    return vector;
  }

  // Python has checked that it is a contiguous vector of that type on this device.
  Vector borrowed(nb::handle array, int of_type) override {
    return {nb::borrow(array), pointer<void>(call(address_, array)), size, of_type, false};
  }

  Vector copy(const Vector& vector) override {
    Vector twin = empty(vector.type());
    call(context_.attr("copy"), twin.view(), vector.view());
    return twin;
  }

  Vector bound(nb::handle array, bool /*is_number*/) override { return borrowed(array, type); }
  void receive(nb::handle value) override { value_ = nb::borrow(value); }

  std::pair<double, Measured> measure(const Arrays& a, const MeasureSweep& job) override {
    Argument& k = prepared(a);
    k.weights.step = static_cast<T>(job.step);
    k.weights.scale = static_cast<T>(job.scale);
    k.weights.use_diagonal = job.use_diagonal;
    k.known_rows = static_cast<int>(job.known_rows);
    const bool is_on_host = PyFloat_Check(value_.ptr());
    if (!is_on_host) {
      k.value = pointer<void>(call(address_, value_));
      k.value_bytes = nb::cast<int>(value_.attr("itemsize"));
    }

    // A task for each tile of rows, and one for each pair of tiles with unknown products.
    const Index rows = a.pair_count;
    const Index tiles = std::max<Index>((rows + TILE - 1) / TILE, 1);
    Index tasks = tiles;
    for (Index tile = job.known_rows / TILE; job.known_rows < rows && tile < tiles; tile++) {
      tasks += tile;
    }
    const Index count = SUMS + ROW_SUMS * rows + triangle(rows) - triangle(job.known_rows);
    double* totals = summed(measure_, tasks, count, Sums<T>::MAXIMA);
    return {is_on_host ? as_double(value_) : totals[count], measured_at(totals, rows)};
  }

  void update_vectors(const Arrays& a, const UpdateSweep& job) override {
    Argument& k = prepared(a);
    narrow(job.weights, k.weights);
    for (Index row = 0; row < a.pair_count; row++) {
      k.rows[row].by = {static_cast<T>(job.by_s[row]), static_cast<T>(job.by_y[row])};
      if (a.has_operator) k.rows[row].y = a.pairs[row].z;
    }
    k.last_y = a.pair_count > 0 ? a.pairs[a.pair_count - 1].y : nullptr;
    k.new_z = job.new_pair.z;
    k.z_copy = static_cast<T*>(job.z_copy);
    k.new_s = job.new_pair.s;
    k.new_y = job.new_pair.y;
    k.gradient_copy = static_cast<T*>(job.gradient_copy);
    k.trial = static_cast<T*>(job.trial);
    k.is_diagonal_new = job.is_diagonal_new;
    run(update_, blocks_);
  }

  Summary minor_sweep(const Arrays& a, const MinorSweep& job) override {
    Argument& k = prepared(a);
    k.trial = static_cast<T*>(job.out);
    k.weights.step = static_cast<T>(job.step);
    k.weights.scale = static_cast<T>(job.scale);
    k.inverse_largest_g = static_cast<T>(job.inverse_largest_g);
    narrow(job.size_scaling, k.size_scaling);
    const nb::object kernel = minor_[Index{job.kind}];
    if (job.kind >= MinorSweep::STEEPEST)
      return *reinterpret_cast<Summary*>(summed(kernel, 1, SUMMARY, Summary::MAXIMA));
    run(kernel, blocks_);
    return {};
  }

 private:
  using Argument = Launch<T, MAX_GPU_ROWS>;
  static constexpr Index LONGEST_FLOAT_SUM = 256;

  template <class To>
  static To* pointer(const nb::object& address) {
    return reinterpret_cast<To*>(nb::cast<std::uintptr_t>(address));  // NOLINT: it is a device's
  }

  template <template <class> class Record>
  static void narrow(const Record<double>& given, Record<T>& to) {
    const auto* first = reinterpret_cast<const double*>(&given);
    std::transform(first, first + sizeof given / sizeof(double), reinterpret_cast<T*>(&to),
                   [](double number) { return static_cast<T>(number); });
  }

  Argument& prepared(const Arrays& a) {
    if (a.pair_count > max_rows_) throw nb::value_error("the kernels take fewer rows");
    Argument& k = *launch_;
    k.gradient = static_cast<const T*>(a.gradient);
    k.previous = static_cast<const T*>(a.previous);
    k.z = static_cast<const T*>(a.z);
    k.previous_z = static_cast<const T*>(a.previous_z);
    k.x = static_cast<T*>(a.x);
    k.d = static_cast<T*>(a.d);
    k.lower = static_cast<const T*>(a.lower.data);
    k.upper = static_cast<const T*>(a.upper.data);
    k.lower_stride = !a.lower.is_number;
    k.upper_stride = !a.upper.is_number;
    k.bound_margin = static_cast<T>(a.bound_margin);
    k.diagonal = a.diagonal;
    k.diagonal_weight = a.diagonal_weight;
    k.value = nullptr;
    k.row_count = static_cast<int>(a.pair_count);
    for (Index row = 0; row < a.pair_count; row++) {
      k.rows[row].s = a.pairs[row].s;
      k.rows[row].y = a.pairs[row].y;
      k.rows[row].z = a.pairs[row].z;
    }
    return k;
  }

  [[nodiscard]] nb::object stream() const { return nb::getattr(context_, stream_name_); }

  void run(nb::handle kernel, Index blocks) const {
    call(kernel, nb::make_tuple(blocks), threads_, arguments_, no_shared_memory_, stream());
  }

  // Runs a kernel that leaves shares of so many totals, joins them, and brings them to the host.
  double* summed(nb::handle kernel, Index tasks, Index count, int maxima) {
    launch_->tasks = static_cast<int>(tasks);
    launch_->total_count = static_cast<int>(count);
    launch_->maxima = maxima;
    run(kernel, tasks * slices_);
    run(join_, (count * 32 + THREADS - 1) / THREADS);
    const nb::object queue = stream();
    call(read_, host_address_, nb::int_((count + 1) * sizeof(double)), queue);
    call(nb::getattr(queue, synchronize_name_));
    return pointer<double>(host_address_);
  }

  nb::object context_, address_;
  nb::object floats_ = call(context_.attr("allocator"), nb::int_(size), nb::int_(32));
  nb::object doubles_ = call(context_.attr("allocator"), nb::int_(size), nb::int_(64));
  nb::object measure_, join_, update_;
  nb::tuple minor_;  // a kernel for each kind
  nb::object buffers_, arguments_, read_, host_address_, value_;
  nb::object threads_ = nb::make_tuple(THREADS), no_shared_memory_ = nb::int_(0);
  nb::object stream_name_ = checked(PyUnicode_InternFromString("stream"));
  nb::object synchronize_name_ = checked(PyUnicode_InternFromString("synchronize"));
  Argument* launch_ = nullptr;
  Index max_rows_, slices_ = 0, blocks_ = 0;
};

}  // namespace xcg
