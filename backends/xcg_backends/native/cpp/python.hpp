// Calls into Python and out of the GIL, which must also be safe in a daemon thread at exit.
#pragma once

#include <nanobind/nanobind.h>

#include <chrono>
#include <thread>

namespace xcg {

namespace nb = nanobind;

inline nb::object checked(PyObject* made) {  // NOLINT(misc-const-correctness): it is taken over
  if (made == nullptr) throw nb::python_error();
  return nb::steal(made);
}

// Runs a function of Python's C API that may wait for the GIL. Once the program is ending, Python
// ends the waiting thread by unwinding its stack, and our destructors would run without the GIL.
// So the thread sleeps here until the process is gone, as Python's own do from version 3.14.
template <class Function>
auto with_python(const Function& function) {
  struct Guard {
    bool has_returned = false;
    ~Guard() {
      while (!has_returned) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  } guard;
  const auto answer = function();
  guard.has_returned = true;
  return answer;
}

inline nb::object call_with(nb::handle function, PyObject* const* arguments, std::size_t count) {
  return checked(
      with_python([&] { return PyObject_Vectorcall(function.ptr(), arguments, count, nullptr); }));
}

template <class... Handles>
nb::object call(nb::handle function, const Handles&... handles) {
  PyObject* const arguments[] = {handles.ptr()..., nullptr};
  return call_with(function, arguments, sizeof...(handles));
}

inline double as_double(nb::handle number) {
  const double value = with_python([&] { return PyFloat_AsDouble(number.ptr()); });
  if (value == -1 && PyErr_Occurred() != nullptr) throw nb::python_error();
  return value;
}

// Other threads of Python may run during the work, if it is long enough to be worth that.
template <class Work>
void without_gil(bool is_long, const Work& work) {
  if (!is_long) return work();
  PyThreadState* state = PyEval_SaveThread();
  const auto restore = [state] {
    PyEval_RestoreThread(state);
    return true;
  };
  try {
    work();
  } catch (...) {
    with_python(restore);
    throw;
  }
  with_python(restore);
}

// Refuses a second caller. One could come at any time, since sweeps release the GIL and tapes call
// Python.
class BusyGuard {
 public:
  explicit BusyGuard(bool& is_busy) : is_busy_(is_busy) {
    if (is_busy)
      throw std::runtime_error("the solver is in the middle of a step; use it from one thread");
    is_busy = true;
  }
  BusyGuard(const BusyGuard&) = delete;
  BusyGuard& operator=(const BusyGuard&) = delete;
  ~BusyGuard() { is_busy_ = false; }

 private:
  bool& is_busy_;
};

}  // namespace xcg
