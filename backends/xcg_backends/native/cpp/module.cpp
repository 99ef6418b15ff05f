// What Python sees of the core. `core.pyi` lists the same.
#include <nanobind/nanobind.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "loop.hpp"

namespace {

namespace nb = nanobind;
using xcg::Claim;
using xcg::Index;
using xcg::Machine;
using xcg::Program;
using xcg::Sweeps;

template <class Answer, class... Arguments>
auto claimed(Answer (Sweeps::*method)(Arguments...)) {
  return [method](Sweeps& sweeps, Arguments... arguments) {
    const Claim claim(sweeps.is_busy);
    return (sweeps.*method)(arguments...);
  };
}

}  // namespace

NB_MODULE(core, module) {  // NOLINT: the macro is nanobind's
  if (PyArray_ImportNumPyAPI() < 0) throw nb::python_error();
  nb::set_leak_warnings(false);  // a daemon thread may still be solving at exit
  module.def("widths", &xcg::widths);
  // `os.environ` takes several microseconds to find that a name is not set.
  module.def("is_set", [](const char* name) {
    return std::getenv(name) != nullptr;  // NOLINT(concurrency-mt-unsafe): the GIL is held
  });

  nb::class_<Sweeps>(module, "Sweeps")
      .def(nb::init<nb::handle, nb::handle, nb::handle, Index, int>(), nb::arg(), nb::arg().none(),
           nb::arg().none(), nb::arg(), nb::arg())
      .def("store", claimed(&Sweeps::store))
      .def("trial_point",
           [](Sweeps& sweeps) {
             const Claim claim(sweeps.is_busy);
             return sweeps.trial_point({static_cast<npy_intp>(sweeps.size())});
           })
      .def("receive", claimed(&Sweeps::receive))
      .def("point", claimed(&Sweeps::point))
      .def("trial_and_gradient", claimed(&Sweeps::trial_and_gradient))
      .def("vectors", claimed(&Sweeps::vectors))
      .def("restore", claimed(&Sweeps::restore))
      .def("rest", claimed(&Sweeps::rest))
      .def("release_memory", claimed(&Sweeps::release_memory));

  nb::class_<Program>(module, "Program")
      .def(nb::init<std::vector<double>, const std::vector<Program::GivenRoutine>&,
                    const std::vector<Program::GivenSite>&, xcg::Word>());

  nb::class_<Machine>(module, "Machine")
      .def(nb::init<const Program&>(), nb::keep_alive<1, 2>())
      .def_prop_ro("stage", &Machine::stage)
      .def_prop_ro("replays", &Machine::replays)
      .def("read", &Machine::read)
      .def("write", &Machine::write)
      .def(
          "call",
          [](Machine& machine, Sweeps* sweeps, const nb::tuple& functions, Index routine,
             nb::handle arguments) {
            const Claim claim(machine.is_busy);
            return machine.call(routine, arguments, {sweeps, functions});
          },
          nb::arg().none(), nb::arg(), nb::arg(), nb::arg())
      .def(
          "run",
          [](Machine& machine, Sweeps& sweeps, const nb::tuple& functions, nb::handle fun,
             nb::handle jac, const nb::tuple& args, nb::handle check, xcg::Shape shape,
             int last_stage) {
            xcg::Objective objective(fun, jac, args, check, std::move(shape));
            xcg::run(machine, {&sweeps, functions}, objective, last_stage);
          },
          nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg(),
          nb::arg());
}
