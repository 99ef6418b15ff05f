// The tapes of one configuration of the loop, and the numbers that a solve carries between stages.
#pragma once

#include <memory>
#include <tuple>

#include "calls.hpp"

namespace xcg {

using Registers = std::vector<Word>;

// The scratch memory of one replay. The program owns it, so a machine holds only its own numbers.
struct Workspace {
  std::vector<double> registers;
  Arguments arguments;
  std::vector<std::optional<NativeCall>> calls;  // for each site
};

class Program {
 public:
  using SiteRegisters = std::vector<std::pair<std::string, Registers>>;  // in order, for Python
  using GivenSite = std::tuple<std::string, SiteRegisters, SiteRegisters>;
  using GivenRoutine = std::tuple<std::vector<Word>, Registers, Registers>;

  struct CallSite {
    Registers inputs, outputs;
  };

  struct Routine {
    Tape tape;
    Registers inputs, outputs;
  };

  // A machine carries the first `carried_count` registers. One of them names the stage that is due.
  Program(std::vector<double> start, const std::vector<GivenRoutine>& given_routines,
          std::vector<GivenSite> given_sites, Index carried_count, Word stage_register)
      : registers(std::move(start)),
        carried(carried_count),
        stage(stage_register),
        given_sites_(std::move(given_sites)) {
    if (stage >= carried || carried > registers.size())
      throw std::invalid_argument("there is no such register");
    for (const auto& [name, in, out] : given_sites_) sites.push_back({joined(in), joined(out)});
    for (const auto& [code, in, out] : given_routines) {
      routines.push_back({Tape(code, registers.size(), sites.size()), checked(in), checked(out)});
    }
    give_back(borrow());
  }

  Program(const Program&) = delete;
  Program& operator=(const Program&) = delete;

  std::unique_ptr<Workspace> borrow() {
    if (!idle_.empty()) {
      auto workspace = std::move(idle_.back());
      idle_.pop_back();
      return workspace;
    }
    auto workspace = std::make_unique<Workspace>();
    workspace->registers = registers;
    for (const auto& [name, in, out] : given_sites_) {
      workspace->calls.push_back(native_call(name, {in.begin(), in.end()}, {out.begin(), out.end()},
                                             workspace->arguments));
    }
    return workspace;
  }

  void give_back(std::unique_ptr<Workspace> workspace) { idle_.push_back(std::move(workspace)); }

  std::vector<double> registers;  // as they start
  Index carried;
  Word stage;
  std::vector<CallSite> sites;
  std::vector<Routine> routines;

 private:
  [[nodiscard]] Registers checked(Registers given) const {
    for (const Word k : given) {
      if (k >= registers.size()) throw std::invalid_argument("there is no such register");
    }
    return given;
  }

  [[nodiscard]] Registers joined(const SiteRegisters& register_map) const {
    Registers all;
    for (const auto& [path, own] : register_map) all.insert(all.end(), own.begin(), own.end());
    return checked(all);
  }

  std::vector<GivenSite> given_sites_;
  std::vector<std::unique_ptr<Workspace>> idle_;
};

// What serves a tape's calls: for each call site a Python function, or None for the native sweeps.
// A machine does not hold them, since the garbage collector could not see a cycle through it.
struct Callees {
  Sweeps* sweeps;
  const nb::tuple& functions;
};

class Machine {
 public:
  explicit Machine(std::shared_ptr<Program> program)
      : carried(program->registers.data(), program->registers.data() + program->carried),
        program_(std::move(program)) {}

  // The new numbers replace the old at the very end, so a replay is atomic. `arguments` and
  // `answer` are for a routine that takes or returns any.
  void replay(Index routine, const Callees& callees, nb::handle arguments = {},
              nb::tuple* answer = nullptr) {
    if (callees.functions.size() != program_->sites.size())
      throw nb::value_error("a site has no callee");
    const Program::Routine& called = program_->routines.at(routine);
    std::unique_ptr<Workspace> workspace = program_->borrow();
    double* r = workspace->registers.data();
    std::copy(carried.begin(), carried.end(), r);
    if (arguments) assign(r, called.inputs, arguments);
    called.tape.replay(r, [&](Word k) {
      const nb::handle function = PyTuple_GetItem(callees.functions.ptr(), k);
      if (!function.is_none()) return call_python(r, program_->sites[k], function);
      const std::optional<NativeCall>& native = workspace->calls[k];
      if (!native || callees.sweeps == nullptr) throw nb::value_error("a site has no callee");
      const BusyGuard guard(callees.sweeps->is_busy);
      native->inputs.read(r);
      native->run(*callees.sweeps, workspace->arguments);
      native->outputs.write(r);
    });
    std::copy_n(r, carried.size(), carried.begin());
    if (answer != nullptr) *answer = numbers_in(r, called.outputs, PyFloat_FromDouble);
    program_->give_back(std::move(workspace));
  }

  [[nodiscard]] double stage() const { return carried[program_->stage]; }

  std::vector<double> carried;

 private:
  // NumPy's, which divide by zero as the tape does.
  static PyObject* numpy_scalar(double value) {
    // NOLINTNEXTLINE(misc-const-correctness): NumPy's function takes no const
    static PyArray_Descr* const dtype = PyArray_DescrFromType(NPY_DOUBLE);
    return PyArray_Scalar(&value, dtype, nullptr);  // the quicker macros are not in the stable ABI
  }

  static nb::tuple numbers_in(const double* r, const Registers& places, PyObject* (*make)(double)) {
    auto numbers = nb::steal<nb::tuple>(
        checked(PyTuple_New(static_cast<Py_ssize_t>(places.size()))).release());
    for (Index k = 0; k < places.size(); k++) {
      PyTuple_SetItem(numbers.ptr(), static_cast<Py_ssize_t>(k),
                      checked(make(r[places[k]])).release().ptr());
    }
    return numbers;
  }

  static void assign(double* r, const Registers& places, nb::handle numbers) {
    const nb::object items = checked(PySequence_Tuple(numbers.ptr()));
    if (nb::len(items) != places.size())
      throw nb::value_error("the tape expects another count of numbers");
    for (Index k = 0; k < places.size(); k++) {
      r[places[k]] = as_double(PyTuple_GetItem(items.ptr(), static_cast<Py_ssize_t>(k)));
    }
  }

  static void call_python(double* r, const Program::CallSite& site, nb::handle function) {
    const nb::tuple arguments = numbers_in(r, site.inputs, numpy_scalar);
    const auto call_it = [&] { return PyObject_CallObject(function.ptr(), arguments.ptr()); };
    assign(r, site.outputs, checked(with_python(call_it)));
  }

  std::shared_ptr<Program> program_;
};

}  // namespace xcg
