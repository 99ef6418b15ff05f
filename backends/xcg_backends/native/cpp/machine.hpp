// The tapes of one shape of solve, and the registers of one solve.
#pragma once

#include <memory>
#include <tuple>

#include "calls.hpp"

namespace xcg {

struct Program {
  using Registers = std::vector<Word>;
  using SiteWires = std::vector<std::pair<std::string, Registers>>;  // in order, for Python
  using GivenSite = std::tuple<std::string, SiteWires, SiteWires>;
  using GivenRoutine = std::tuple<std::vector<Word>, Registers, Registers>;

  struct Site {
    Registers inputs, outputs;
    std::optional<NativeCall> native;
  };

  struct Routine {
    Tape tape;
    Registers inputs, outputs;
  };

  Program(std::vector<double> start, const std::vector<GivenRoutine>& given_routines,
          const std::vector<GivenSite>& given_sites, Word stage_register)
      : registers(std::move(start)), stage(checked({stage_register})[0]) {
    for (const auto& [name, in, out] : given_sites) {
      sites.push_back({joined(in), joined(out),
                       native_call(name, {in.begin(), in.end()}, {out.begin(), out.end()})});
    }
    for (const auto& [code, in, out] : given_routines) {
      routines.push_back({Tape(code, registers.size(), sites.size()), checked(in), checked(out)});
    }
  }

  std::vector<double> registers;  // as they start
  Word stage;                     // the register that names the routine that is due
  std::vector<Site> sites;
  std::vector<Routine> routines;

 private:
  [[nodiscard]] Registers checked(Registers given) const {
    for (const Word k : given) {
      if (k >= registers.size()) throw std::invalid_argument("there is no such register");
    }
    return given;
  }

  [[nodiscard]] Registers joined(const SiteWires& wires) const {
    Registers all;
    for (const auto& wire : wires) all.insert(all.end(), wire.second.begin(), wire.second.end());
    return checked(all);
  }
};

// Who answers a tape's calls: for each site a Python function of its numbers, or None for the
// native sweeps. A machine does not hold them, since the collector could not see a cycle there.
struct Callees {
  Sweeps* sweeps;
  const nb::tuple& functions;
};

class Machine {
 public:
  explicit Machine(const Program& program) : program_(program), registers_(program.registers) {}

  void replay(Index routine, const Callees& callees) {
    if (callees.functions.size() != program_.sites.size())
      throw nb::value_error("a site has no callee");
    program_.routines.at(routine).tape.replay(registers_.data(), [&](Word k) {
      const Program::Site& site = program_.sites[k];
      const nb::handle function = PyTuple_GET_ITEM(callees.functions.ptr(), k);
      if (!function.is_none()) return call_python(site, function);
      if (!site.native || callees.sweeps == nullptr) throw nb::value_error("a site has no callee");
      const Claim claim(callees.sweeps->is_busy);
      site.native->inputs.read(registers_.data(), workspace_);
      site.native->run(*callees.sweeps, workspace_);
      site.native->outputs.write(registers_.data(), workspace_);
    });
    replays_++;
  }

  nb::tuple call(Index routine, nb::handle arguments, const Callees& callees) {
    const Program::Routine& called = program_.routines.at(routine);
    assign(called.inputs, arguments);
    replay(routine, callees);
    return numbers_in(called.outputs, PyFloat_FromDouble);
  }

  [[nodiscard]] double stage() const { return registers_[program_.stage]; }
  [[nodiscard]] Index replays() const { return replays_; }

  [[nodiscard]] std::vector<double> read(Index begin, Index count) const {
    require_range(begin, count);
    return {registers_.data() + begin, registers_.data() + begin + count};
  }

  void write(Index begin, const std::vector<double>& values) {
    require_range(begin, values.size());
    std::copy(values.begin(), values.end(), registers_.data() + begin);
  }

  bool is_busy = false;

 private:
  void require_range(Index begin, Index count) const {
    if (begin > registers_.size() || count > registers_.size() - begin)
      throw std::out_of_range("no such registers");
  }

  // NumPy's, which divide by zero as the tape does.
  static PyObject* numpy_scalar(double value) {
    PyObject* scalar = PyArrayScalar_New(Double);
    if (scalar != nullptr) PyArrayScalar_ASSIGN(scalar, Double, value);
    return scalar;
  }

  [[nodiscard]] nb::tuple numbers_in(const Program::Registers& places,
                                     PyObject* (*make)(double)) const {
    auto numbers = nb::steal<nb::tuple>(
        checked(PyTuple_New(static_cast<Py_ssize_t>(places.size()))).release());
    for (Index k = 0; k < places.size(); k++) {
      PyTuple_SET_ITEM(numbers.ptr(), k, checked(make(registers_[places[k]])).release().ptr());
    }
    return numbers;
  }

  void assign(const Program::Registers& places, nb::handle numbers) {
    const nb::object items = checked(PySequence_Tuple(numbers.ptr()));
    if (nb::len(items) != places.size())
      throw nb::value_error("the tape expects another count of numbers");
    for (Index k = 0; k < places.size(); k++) {
      const double value = PyFloat_AsDouble(PyTuple_GET_ITEM(items.ptr(), k));
      if (value == -1 && PyErr_Occurred() != nullptr) throw nb::python_error();
      registers_[places[k]] = value;
    }
  }

  void call_python(const Program::Site& site, nb::handle function) {
    const nb::tuple arguments = numbers_in(site.inputs, numpy_scalar);
    assign(site.outputs, checked(PyObject_Call(function.ptr(), arguments.ptr(), nullptr)));
  }

  const Program& program_;
  std::vector<double> registers_;
  Workspace workspace_;
  Index replays_ = 0;  // that have run to their end
};

}  // namespace xcg
