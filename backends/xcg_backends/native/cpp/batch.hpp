// A batch on the CPU: threads share its blocks of members. `lanes.py` says what the arguments hold.
#pragma once

#include "cpu.hpp"

namespace xcg {

class BatchInterpreter {
 public:
  BatchInterpreter(Index threads, int width)
      : kernels_(kernels_for(width, true)), pool_(std::max<Index>(threads, 1)) {}

  void replay(nb::handle steps, Index registers, nb::handle uniforms, nb::handle state, Index count,
              nb::handle first, nb::handle second, nb::handle written) {
    const BusyGuard guard(is_busy_);
    const Index blocks = (count + MEMBERS - 1) / MEMBERS;
    require(is_array(steps, NPY_UINT32, 2) && length(steps, 1) == 5);
    require(is_array(uniforms, NPY_DOUBLE, 1) && is_array(state, NPY_DOUBLE, 3));
    require(count <= length(state, 0) * MEMBERS && length(state, 2) == MEMBERS);
    require(PyArray_ISWRITEABLE(as_array(state)) && registers < MAX_REGISTERS);
    const Replay job{static_cast<const Step*>(data(steps)),
                     PyArray_DIM(as_array(steps), 0),
                     static_cast<long long>(registers),
                     static_cast<const double*>(data(uniforms)),
                     static_cast<double*>(data(state)),
                     PyArray_DIM(as_array(state), 1),
                     static_cast<long long>(count),
                     {table(first, count), table(second, count), table(written, count)}};
    require(PyArray_ISWRITEABLE(as_array(written)));
    check(job, PyArray_DIM(as_array(uniforms), 0));

    const Index room = padded(registers * MEMBERS) + 512;  // no two threads share a page
    if (scratch_.bytes() < pool_.threads() * room * sizeof(double))
      scratch_ = Vector::filled(pool_.threads() * room, NPY_DOUBLE, 0);
    without_gil(blocks > CHUNK, [&] {
      pool_.share((blocks + CHUNK - 1) / CHUNK, [&](Index chunk, Index thread) {
        const Index end = std::min(blocks, (chunk + 1) * CHUNK);
        kernels_.replay(job, scratch_.doubles() + thread * room, chunk * CHUNK, end);
      });
    });
  }

  void release() {
    const BusyGuard guard(is_busy_);
    pool_.stop();
  }

 private:
  static constexpr Index CHUNK = 16;  // blocks
  static constexpr Index MAX_REGISTERS = Index{1} << 20;

  static void require(bool holds) {
    if (!holds) throw nb::value_error("the tape does not fit its arrays");
  }

  static bool is_array(nb::handle array, int type, int axes) {
    return is_readable(array, type) && PyArray_NDIM(as_array(array)) == axes;
  }

  static Index length(nb::handle array, int axis) { return PyArray_DIM(as_array(array), axis); }
  static void* data(nb::handle array) { return PyArray_DATA(as_array(array)); }

  static Table table(nb::handle array, Index count) {
    const bool is_double = is_array(array, NPY_DOUBLE, 2);
    require((is_double || is_array(array, NPY_FLOAT, 2)) && length(array, 0) >= count);
    return {data(array), PyArray_DIM(as_array(array), 1), static_cast<long long>(is_double)};
  }

  // Checks every index, so that a replay cannot leave its arrays.
  static void check(const Replay& job, long long uniforms) {
    for (long long k = 0; k < job.step_count; k++) {
      const Step& step = job.steps[k];
      const auto op = static_cast<Op>(step.op);
      long long to = job.registers;
      long long a = job.registers;
      if (op >= Op::SKIP) {
        if (op == Op::SKIP) to = job.step_count - k;
        if (op == Op::STORE) to = job.state_rows;
        if (op == Op::WRITE) to = job.tables[2].columns;
        if (op == Op::UNIFORM) a = uniforms;
        if (op == Op::LOAD) a = job.state_rows;
        if (op == Op::READ) a = job.tables[static_cast<int>(step.b != 0)].columns;
      }
      require(step.op <= static_cast<unsigned>(Op::WRITE) && op != Op::CALL && step.to < to &&
              step.a < a && std::max(step.b, step.c) < job.registers);
    }
  }

  const Kernels& kernels_;
  ThreadPool pool_;
  Vector scratch_;
  bool is_busy_ = false;
};

}  // namespace xcg
