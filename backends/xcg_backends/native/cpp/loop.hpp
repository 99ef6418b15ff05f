// The hot loop: it evaluates and replays, with no Python of xcg's in between.
#pragma once

#include "machine.hpp"

namespace xcg {

// The user's functions on one array, called directly.
class Objective {
 public:
  // `jac` is None if `fun` gives the gradient too. `check` is given any answer that is not a number
  // and a NumPy array like x. It raises, or returns those.
  Objective(nb::handle fun, nb::handle jac, const nb::tuple& args, nb::handle check, Shape shape)
      : fun_(fun), jac_(jac), check_(check), shape_(std::move(shape)), arguments_(2) {
    for (const nb::handle argument : args) arguments_.push_back(argument.ptr());
  }

  [[nodiscard]] bool fits(const Sweeps& sweeps) const {
    double size = 1;
    for (const npy_intp length : shape_) size *= length > 0 ? static_cast<double>(length) : 0;
    return size == static_cast<double>(sweeps.size());
  }

  void evaluate(Sweeps& sweeps) {
    nb::object answer = at_trial(fun_, sweeps);
    if (!jac_.is_none()) answer = nb::make_tuple(answer, at_trial(jac_, sweeps));
    if (!sweeps.is_on_cpu() || !is_ready(answer, sweeps.type())) answer = call(check_, answer);
    const BusyGuard guard(sweeps.is_busy);
    sweeps.receive(nb::object(answer[0]), nb::object(answer[1]));
  }

 private:
  // Each call gets a point of its own, which it may keep or change.
  nb::object at_trial(nb::handle function, Sweeps& sweeps) {
    nb::object x;
    {
      const BusyGuard guard(sweeps.is_busy);
      x = sweeps.trial_point(shape_);
    }
    arguments_[1] = x.ptr();
    const Index count = (arguments_.size() - 1) | PY_VECTORCALL_ARGUMENTS_OFFSET;
    return call_with(function, arguments_.data() + 1, count);
  }

  [[nodiscard]] bool is_ready(nb::handle answer, int type) const {
    if (!PyTuple_CheckExact(answer.ptr()) || PyTuple_Size(answer.ptr()) != 2) return false;
    PyObject* value = PyTuple_GetItem(answer.ptr(), 0);
    const nb::handle gradient = PyTuple_GetItem(answer.ptr(), 1);
    return (PyFloat_Check(value) || PyArray_IsScalar(value, Float)) &&
           is_readable(gradient, type) &&
           static_cast<Index>(PyArray_NDIM(as_array(gradient))) == shape_.size() &&
           std::equal(shape_.begin(), shape_.end(), PyArray_DIMS(as_array(gradient)));
  }

  nb::handle fun_, jac_, check_;
  Shape shape_;
  std::vector<PyObject*> arguments_;  // a slot for the callee's use, x, and args
};

// Stage 0 is a pass, and stage 1 a restart. It returns to Python for any stage beyond `last_stage`,
// and once `clock()` reaches a finite deadline. It always runs at least one stage.
template <class Evaluate>
void run(Machine& machine, const Callees& callees, int last_stage, nb::handle clock,
         double deadline, const Evaluate& evaluate) {
  while (machine.stage() == 0 || (machine.stage() == 1 && last_stage > 0)) {
    const bool evaluates = machine.stage() == 0;
    if (evaluates) evaluate();
    machine.replay(evaluates ? 0 : 1, callees);
    if (PyErr_CheckSignals() != 0) throw nb::python_error();
    if (std::isfinite(deadline) && as_double(call(clock)) >= deadline) return;
  }
}

// One pass for each member of a batch, given as (machine, sweeps, callees). Each member that then
// needs an evaluation gets its trial in `trials`. The places of the others are returned. Going
// backwards, a pass begins with what the last one left in the cache.
inline std::vector<Index> pass_each(const nb::list& members, const nb::list& values,
                                    nb::handle gradients, nb::handle trials, bool backwards) {
  std::vector<Index> others;
  const Index count = members.size();
  for (Index turn = 0; turn < count; turn++) {
    const Index k = backwards ? count - 1 - turn : turn;
    const nb::tuple member(members[k]);
    auto& machine = nb::cast<Machine&>(member[0]);
    auto& sweeps = nb::cast<Sweeps&>(member[1]);
    const nb::tuple functions(member[2]);
    const nb::int_ row(k);
    {
      const BusyGuard guard(sweeps.is_busy);
      sweeps.receive(nb::object(values[k]), nb::object(gradients[row]));
    }
    machine.replay(0, {&sweeps, functions});
    if (machine.stage() == 1) machine.replay(1, {&sweeps, functions});
    if (machine.stage() == 0) {
      const BusyGuard guard(sweeps.is_busy);
      trials[row] = sweeps.trial_point({static_cast<npy_intp>(sweeps.size())});
    } else {
      others.push_back(k);
    }
    if (PyErr_CheckSignals() != 0) throw nb::python_error();
  }
  return others;
}

}  // namespace xcg
