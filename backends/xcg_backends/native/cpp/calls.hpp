// Connects a tape's calls to the sweeps. Each argument is looked up once, by its name in Python.
#pragma once

#include <algorithm>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "sweeps.hpp"
#include "tape.hpp"

namespace xcg {

using RegisterMap = std::map<std::string, std::vector<Word>>;

// The arguments of a replay's calls. They are reused, so that no call allocates.
struct Arguments {
  Trial trial{};
  Measures measures{};
  std::vector<double> code, dots;
  Update update{};
  Entries entries{};
  Summary summary{};
  SizeScaling<double> size_scaling{};
  double is_wanted = 0, largest_g = 0, has_z = 0, bound_margin = 0;
};

// Copies between registers and the fields of one `Arguments`.
class RegisterBinding {
 public:
  RegisterBinding(const RegisterMap& register_map, const std::map<std::string, double*>& numbers,
                  const std::map<std::string, std::vector<double>*>& arrays = {}) {
    for (const auto& [name, registers] : register_map) {
      if (const auto array = arrays.find(name); array != arrays.end()) {
        arrays_.emplace_back(array->second, registers);
      } else if (const auto number = numbers.find(name);
                 number == numbers.end() || registers.size() != 1) {
        throw std::invalid_argument("the native sweeps know no number called " + name);
      } else if (number->second != nullptr) {
        numbers_.emplace_back(number->second, registers[0]);
      }
    }
  }

  void read(const double* r) const {
    for (const auto& [number, from] : numbers_) *number = r[from];
    for (const auto& [array, from] : arrays_) {
      array->resize(from.size());
      std::transform(from.begin(), from.end(), array->begin(), [r](Word k) { return r[k]; });
    }
  }

  void write(double* r) const {
    for (const auto& [number, to] : numbers_) r[to] = *number;
    for (const auto& [array, to] : arrays_) {
      if (array->size() != to.size())
        throw std::invalid_argument("the tape does not fit the storage");
      for (Index k = 0; k < to.size(); k++) r[to[k]] = (*array)[k];
    }
  }

 private:
  std::vector<std::pair<double*, Word>> numbers_;
  std::vector<std::pair<std::vector<double>*, std::vector<Word>>> arrays_;
};

struct NativeCall {
  RegisterBinding inputs, outputs;
  void (*run)(Sweeps&, Arguments&);
};

// A null stands for a number that Python gives and the C++ does not need.
inline RegisterBinding bound_inputs(const RegisterMap& given, Arguments& a) {
  Update& u = a.update;
  Weights<double>& by = u.weights;
  return {given,
          {{"trial.step", &a.trial.step},
           {"trial.scale", &a.trial.scale},
           {"trial.use_diagonal", &a.trial.use_diagonal},
           {"step", &a.trial.step},
           {"scale", &a.trial.scale},
           {"condition", &a.is_wanted},
           {"largest_g", &a.largest_g},
           {"has_z", &a.has_z},
           {"bound_margin", &a.bound_margin},
           {"size_scaling.is_wanted", &a.is_wanted},
           {"size_scaling.inverse_largest_g", &a.size_scaling.inverse_largest_g},
           {"size_scaling.largest_gx", &a.size_scaling.largest_gx},
           {"size_scaling.least", &a.size_scaling.least},
           {"size_scaling.most", &a.size_scaling.most},
           {"size_scaling.unit", &a.size_scaling.unit},
           {"size_scaling.leaves_bounds", &a.size_scaling.leaves_bounds},
           {"size_scaling.is_outward", &a.size_scaling.is_outward},
           {"update.trial.step", &by.step},
           {"update.trial.scale", &by.scale},
           {"update.trial.use_diagonal", nullptr},
           {"update.accepted", &u.accepted},
           {"update.needs_direction", &u.needs_direction},
           {"update.changes_line", &u.changes_line},
           {"update.next_step", &by.next_step},
           {"update.weights.g", &by.g},
           {"update.weights.y", &by.y},
           {"update.weights.d", &by.d},
           {"update.weights.use_diagonal", &by.use_diagonal},
           {"update.weights.use_matrices", &u.use_matrices},
           {"update.weights.pairs.u", &by.u},
           {"update.weights.pairs.v", &by.v},
           {"update.weights.pairs.of_d", &by.of_d},
           {"update.weights.pairs.of_y", &by.of_y},
           {"update.weights.pairs.of_z", &by.of_z},
           {"update.weights.pairs.v_z", &by.v_z},
           {"update.weights.pairs.in_use", &u.in_use},
           {"update.weights.diagonal.keep_a", &by.keep_a},
           {"update.weights.diagonal.keep_b", &by.keep_b},
           {"update.weights.diagonal.by_d", &by.by_d},
           {"update.weights.diagonal.by_y", &by.by_y},
           {"update.weights.diagonal.floor", &by.floor},
           {"update.weights.diagonal.ceiling", &by.ceiling},
           {"update.best.is_trial", &u.best_is_trial},
           {"update.best.is_iterate", &u.best_is_iterate},
           {"update.best.is_stored", &u.best_is_stored}},
          {{"update.weights.pairs.s", &u.by_s},
           {"update.weights.pairs.y", &u.by_y},
           {"update.line", &u.line},
           {"code", &a.code}}};
}

inline RegisterBinding bound_measures(const RegisterMap& wanted, Measures& m) {
  Sums<double>& s = m.sums;
  return {wanted,
          {{"f", &m.f},
           {"gg", &s.gg},
           {"gy", &s.gy},
           {"yy", &s.yy},
           {"gd", &s.gd},
           {"pd", &s.pd},
           {"dd", &s.dd},
           {"sum_abs_gx", &s.sum_abs_gx},
           {"dy", &s.dy},
           {"slope", &s.slope},
           {"first_slope", &s.first_slope},
           {"clipped_dd", &s.clipped_dd},
           {"decrease_to_bound", &s.decrease_to_bound},
           {"diagonal_yy", &s.metric_yy},
           {"diagonal_dd", &s.metric_length},
           {"operator_gg", &s.metric_gg},
           {"operator_gy", &s.metric_gy},
           {"operator_yy", &s.metric_yy},
           {"operator_length", &s.metric_length},
           {"largest_g", &s.largest_g},
           {"largest_projected_g", &s.largest_projected_g}},
          {{"sg", &m.sg}, {"sy", &m.sy}, {"yd", &m.yd}, {"gram", &m.gram}}};
}

inline RegisterBinding bound_outputs(const RegisterMap& wanted, Arguments& a) {
  return {wanted,
          {{"gg", &a.summary.gg},
           {"dd", &a.summary.dd},
           {"largest_x", &a.summary.largest_x},
           {"largest_gx", &a.summary.largest_gx},
           {"largest_d", &a.summary.largest_d}},
          {{"dots", &a.dots},
           {"x", &a.entries.x},
           {"move", &a.entries.move},
           {"p", &a.entries.p},
           {"g", &a.entries.g},
           {"room_below", &a.entries.room_below},
           {"room_above", &a.entries.room_above}}};
}

// Returns nothing if only Python can serve the call.
inline std::optional<NativeCall> native_call(const std::string& name, const RegisterMap& in,
                                             const RegisterMap& out, Arguments& arguments) {
  using S = Sweeps&;
  using A = Arguments&;
  static const std::map<std::string, void (*)(S, A)> runs{
      {"measure", [](S s, A a) { s.measure(a.trial, a.measures); }},
      {"entries", [](S s, A a) { s.entries(a.trial.step, a.entries); }},
      {"dense", [](S s, A a) { s.run_dense(a.code, a.dots); }},
      {"update", [](S s, A a) { s.update(a.update); }},
      {"set_step", [](S s, A a) { s.set_step(a.trial.step); }},
      {"go_to_best", [](S s, A a) { a.is_wanted != 0 ? s.go_to_best() : void(); }},
      {"scale_by_sizes",
       [](S s, A a) { a.is_wanted != 0 ? s.scale_by_sizes(a.size_scaling) : void(); }},
      {"largest_entries", [](S s, A a) { a.summary = s.largest_entries(); }},
      {"restart", [](S s, A a) {
         a.summary = s.restart(a.trial.scale, a.largest_g, a.has_z != 0, a.bound_margin);
       }}};
  const auto run = runs.find(name);
  if (run == runs.end()) return std::nullopt;
  return NativeCall{
      bound_inputs(in, arguments),
      name == "measure" ? bound_measures(out, arguments.measures) : bound_outputs(out, arguments),
      run->second};
}

}  // namespace xcg
