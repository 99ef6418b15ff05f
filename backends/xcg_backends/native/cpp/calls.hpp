// Connects a tape's calls to the sweeps. Each argument is looked up once, by its name in Python.
#pragma once

#include <algorithm>
#include <functional>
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
  Surveyed summary{};
  SizeScaling<double> size_scaling{};
  double first = 0, second = 0, third = 0, fourth = 0;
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
      for (Index k = 0; k < from.size(); k++) (*array)[k] = r[from[k]];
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

inline NativeCall measure_call(const RegisterMap& in, const RegisterMap& out, Arguments& w) {
  Measures& m = w.measures;
  Sums<double>& s = m.sums;
  return {{in,
           {{"trial.step", &w.trial.step},
            {"trial.scale", &w.trial.scale},
            {"trial.use_diagonal", &w.trial.use_diagonal}}},
          {out,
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
           {{"sg", &m.sg}, {"sy", &m.sy}, {"yd", &m.yd}, {"gram", &m.gram}}},
          [](Sweeps& sweeps, Arguments& at) { sweeps.measure(at.trial, at.measures); }};
}

inline NativeCall entries_call(const RegisterMap& in, const RegisterMap& out, Arguments& w) {
  Entries& e = w.entries;
  return {
      {in, {{"trial.step", &w.first}, {"trial.scale", nullptr}, {"trial.use_diagonal", nullptr}}},
      {out,
       {},
       {{"x", &e.x},
        {"move", &e.move},
        {"p", &e.p},
        {"g", &e.g},
        {"room_below", &e.room_below},
        {"room_above", &e.room_above}}},
      [](Sweeps& sweeps, Arguments& at) { sweeps.entries(at.first, at.entries); }};
}

inline NativeCall dense_call(const RegisterMap& in, const RegisterMap& out, Arguments& w) {
  return {{in, {}, {{"code", &w.code}}},
          {out, {}, {{"dots", &w.dots}}},
          [](Sweeps& sweeps, Arguments& at) { sweeps.run_dense(at.code, at.dots); }};
}

inline NativeCall update_call(const RegisterMap& in, const RegisterMap& out, Arguments& w) {
  Update& u = w.update;
  Weights<double>& by = u.weights;
  return {{in,
           {{"update.trial.step", &by.step},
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
            {"update.best.is_stored", &u.best_is_held}},
           {{"update.weights.pairs.s", &u.by_s},
            {"update.weights.pairs.y", &u.by_y},
            {"update.line", &u.line}}},
          {out, {}},
          [](Sweeps& sweeps, Arguments& at) { sweeps.update(at.update); }};
}

// Returns nothing if only Python can serve the call.
inline std::optional<NativeCall> native_call(const std::string& name, const RegisterMap& in,
                                             const RegisterMap& out, Arguments& w) {
  if (name == "measure") return measure_call(in, out, w);
  if (name == "entries") return entries_call(in, out, w);
  if (name == "dense") return dense_call(in, out, w);
  if (name == "update") return update_call(in, out, w);
  const std::map<std::string, double*> surveyed{{"gg", &w.summary.gg},
                                                {"dd", &w.summary.dd},
                                                {"largest_x", &w.summary.largest_x},
                                                {"largest_gx", &w.summary.largest_gx},
                                                {"largest_d", &w.summary.largest_d}};
  const auto rare = [&](const std::map<std::string, double*>& arguments,
                        void (*run)(Sweeps&, Arguments&)) {
    return NativeCall{{in, arguments}, {out, surveyed}, run};
  };
  if (name == "set_step") {
    return rare({{"step", &w.first}},
                [](Sweeps& sweeps, Arguments& at) { sweeps.set_step(at.first); });
  }
  if (name == "go_to_best") {
    return rare({{"condition", &w.first}}, [](Sweeps& sweeps, Arguments& at) {
      if (at.first != 0) sweeps.go_to_best();
    });
  }
  if (name == "restart") {
    return rare({{"scale", &w.first},
                 {"largest_g", &w.second},
                 {"has_z", &w.third},
                 {"bound_margin", &w.fourth}},
                [](Sweeps& sweeps, Arguments& at) {
                  at.summary = sweeps.restart(at.first, at.second, at.third != 0, at.fourth);
                });
  }
  if (name == "scale_by_sizes") {
    return rare({{"size_scaling.is_wanted", &w.first},
                 {"size_scaling.inverse_largest_g", &w.size_scaling.inverse_largest_g},
                 {"size_scaling.largest_gx", &w.size_scaling.largest_gx},
                 {"size_scaling.least", &w.size_scaling.least},
                 {"size_scaling.most", &w.size_scaling.most},
                 {"size_scaling.unit", &w.size_scaling.unit},
                 {"size_scaling.leaves_bounds", &w.size_scaling.leaves_bounds},
                 {"size_scaling.is_outward", &w.size_scaling.is_outward}},
                [](Sweeps& sweeps, Arguments& at) {
                  if (at.first != 0) sweeps.scale_by_sizes(at.size_scaling);
                });
  }
  if (name == "largest_entries") {
    return rare({}, [](Sweeps& sweeps, Arguments& at) { at.summary = sweeps.largest_entries(); });
  }
  return std::nullopt;
}

}  // namespace xcg
