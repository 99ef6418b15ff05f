// What Python sees of the core. `make lint` generates `core.pyi` from it.
#include <nanobind/nanobind.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "batch.hpp"
#include "cpu.hpp"
#include "gpu.hpp"
#include "loop.hpp"

namespace xcg {
namespace {

using nanobind::literals::operator""_a;

template <class Answer, class... Given>
auto guarded(Answer (Sweeps::*method)(Given...)) {
  return [method](Sweeps& sweeps, Given... given) {
    const BusyGuard guard(sweeps.is_busy);
    return (sweeps.*method)(given...);
  };
}

Sweeps on_cpu(nb::handle x0, nb::handle lower, nb::handle upper, Index threads, int width) {
  return {std::make_shared<Cpu>(x0, threads, width), x0, lower, upper};
}

Sweeps on_gpu(nb::handle x0, nb::handle lower, nb::handle upper, nb::handle context,
              const nb::dict& kernels) {
  const Index size = nb::len(x0);
  if (nb::cast<Index>(x0.attr("itemsize")) == sizeof(double)) {
    return {std::make_shared<Gpu<double>>(context, kernels, size), x0, lower, upper};
  }
  return {std::make_shared<Gpu<float>>(context, kernels, size), x0, lower, upper};
}

void bind_sweeps(const nb::module_& module) {
  nb::class_<Sweeps>(module, "Sweeps")
      .def_static("on_cpu", on_cpu, "x0"_a, "lower"_a.none(), "upper"_a.none(), "threads"_a,
                  "width"_a)
      .def_static("on_gpu", on_gpu, "x0"_a, "lower"_a.none(), "upper"_a.none(), "gpu"_a,
                  "kernels"_a)
      .def("__copy__", [](const Sweeps& sweeps) { return sweeps; })
      .def("store", guarded(&Sweeps::store))
      .def("trial_point",
           [](Sweeps& sweeps) {
             const BusyGuard guard(sweeps.is_busy);
             return sweeps.trial_point({static_cast<npy_intp>(sweeps.size())});
           })
      .def("receive", guarded(&Sweeps::receive))
      .def("free_gradient", guarded(&Sweeps::free_gradient), "step"_a, "scale"_a)
      .def("free_gradient_at_iterate", guarded(&Sweeps::free_gradient_at_iterate), "at_best"_a,
           "scale"_a, "bound_margin"_a)
      .def("receive_z", guarded(&Sweeps::receive_z), "z"_a, "is_for_restart"_a)
      .def("point", guarded(&Sweeps::point))
      .def("trial_and_gradient", guarded(&Sweeps::trial_and_gradient))
      .def("vectors", guarded(&Sweeps::vectors))
      .def("restore", guarded(&Sweeps::restore))
      .def("make_matrices", guarded(&Sweeps::make_matrices))
      .def("release", guarded(&Sweeps::release))
      .def("release_memory", guarded(&Sweeps::release_memory));
}

void bind_machine(const nb::module_& module) {
  nb::class_<Program>(module, "Program")
      .def(nb::init<std::vector<double>, const std::vector<Program::GivenRoutine>&,
                    std::vector<Program::GivenSite>, Index, Word>(),
           "registers"_a, "routines"_a, "call_sites"_a, "carried"_a, "stage"_a);

  nb::class_<Machine>(module, "Machine")
      .def(nb::init<std::shared_ptr<Program>>())
      .def("__copy__", [](const Machine& machine) { return machine; })
      .def("__getitem__", [](const Machine& machine, Index k) { return machine.carried.at(k); })
      .def_prop_ro("stage", [](const Machine& machine) { return machine.stage(); })
      .def_prop_rw(
          "carried", [](const Machine& machine) { return machine.carried; },
          [](Machine& machine, const std::vector<double>& numbers) {
            if (numbers.size() != machine.carried.size())
              throw nb::value_error("the tape expects another count of numbers");
            machine.carried = numbers;
          })
      .def(
          "call",
          [](Machine& machine, Sweeps* sweeps, const nb::tuple& functions, Index routine,
             nb::handle arguments) {
            nb::tuple answer;
            machine.replay(routine, {sweeps, functions}, arguments, &answer);
            return answer;
          },
          "sweeps"_a.none(), "callees"_a, "routine"_a, "arguments"_a)
      .def("run",
           [](Machine& machine, Sweeps& sweeps, const nb::tuple& functions, int last_stage,
              nb::handle clock, double deadline, nb::handle evaluate) {
             run(machine, {&sweeps, functions}, last_stage, clock, deadline,
                 [&] { call(evaluate); });
           })
      .def(
          "run_directly",
          [](Machine& machine, Sweeps& sweeps, const nb::tuple& functions, int last_stage,
             nb::handle clock, double deadline, nb::handle fun, nb::handle jac,
             const nb::tuple& args, nb::handle check, Shape shape) {
            Objective objective(fun, jac, args, check, std::move(shape));
            if (!objective.fits(sweeps)) throw nb::value_error("the shape does not fit x");
            run(machine, {&sweeps, functions}, last_stage, clock, deadline,
                [&] { objective.evaluate(sweeps); });
          },
          "sweeps"_a, "callees"_a, "last_stage"_a, "clock"_a, "deadline"_a, "fun"_a, "jac"_a.none(),
          "args"_a, "check"_a, "shape"_a);
}

}  // namespace
}  // namespace xcg

NB_MODULE(core, module) {  // NOLINT: the macro is nanobind's
  if (PyArray_ImportNumPyAPI() < 0) throw nanobind::python_error();
  nanobind::set_leak_warnings(false);  // a daemon thread may still be solving at exit
  module.attr("LAUNCH_BYTES") = xcg::LAUNCH_BYTES;
  module.def("widths", &xcg::widths);
  // `os.environ` raises and catches an exception for each name that is not set.
  module.def("may_be_set", []([[maybe_unused]] const char* name) {
#ifdef _WIN32
    return true;  // Python's C runtime may not be ours, and each has its own environment
#else
    return std::getenv(name) != nullptr;  // NOLINT(concurrency-mt-unsafe): the GIL is held
#endif
  });
  xcg::bind_sweeps(module);
  xcg::bind_machine(module);
  module.def("pass_each", &xcg::pass_each);
  nanobind::class_<xcg::BatchInterpreter>(module, "BatchInterpreter")
      .def(nanobind::init<xcg::Index, int>())
      .def("replay", &xcg::BatchInterpreter::replay)
      .def("release", &xcg::BatchInterpreter::release);
}
