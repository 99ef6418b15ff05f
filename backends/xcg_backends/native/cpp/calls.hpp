// How a tape reaches the sweeps. Each number is found by the name that Python gives it, once.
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

using Wires = std::map<std::string, std::vector<Word>>;

// What the calls of one replay pass, kept so that none allocates.
struct Arguments {
  Trial trial{};
  Measures measures{};
  std::vector<double> code, dots;
  Update update{};
  Surveyed survey{};
  Sizing<double> sizing{};
  double first = 0, second = 0, third = 0;
};

// Copies between registers and the fields of one `Arguments`.
class Wiring {
 public:
  Wiring(const Wires& wires, const std::map<std::string, double*>& numbers,
         const std::map<std::string, std::vector<double>*>& arrays = {}) {
    for (const auto& [name, registers] : wires) {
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
  Wiring inputs, outputs;
  void (*run)(Sweeps&, Arguments&);
};

inline NativeCall measure_call(const Wires& in, const Wires& out, Arguments& w) {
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
            {"stake", &s.stake},
            {"dy", &s.dy},
            {"slope", &s.slope},
            {"first_slope", &s.first_slope},
            {"lost", &s.lost},
            {"fall", &s.fall},
            {"loose", &s.loose},
            {"pull", &s.pull},
            {"diagonal_yy", &s.diagonal_yy},
            {"diagonal_dd", &s.diagonal_dd},
            {"largest", &s.largest},
            {"residual", &s.residual}},
           {{"sg", &m.sg}, {"sy", &m.sy}, {"yd", &m.yd}, {"gram", &m.gram}}},
          [](Sweeps& sweeps, Arguments& at) { sweeps.measure(at.trial, at.measures); }};
}

inline NativeCall dense_call(const Wires& in, const Wires& out, Arguments& w) {
  return {{in, {}, {{"code", &w.code}}},
          {out, {}, {{"dots", &w.dots}}},
          [](Sweeps& sweeps, Arguments& at) { sweeps.run_dense(at.code, at.dots); }};
}

inline NativeCall update_call(const Wires& in, const Wires& out, Arguments& w) {
  Update& u = w.update;
  Weights<double>& by = u.weights;
  return {{in,
           {{"update.trial.step", &by.step},
            {"update.trial.scale", &by.scale},
            {"update.trial.use_diagonal", nullptr},
            {"update.accepted", &u.accepted},
            {"update.turns", &u.turns},
            {"update.keeps_steady", &u.keeps_steady},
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
            {"update.weights.pairs.in_use", &u.in_use},
            {"update.weights.diagonal.keep_a", &by.keep_a},
            {"update.weights.diagonal.keep_b", &by.keep_b},
            {"update.weights.diagonal.by_d", &by.by_d},
            {"update.weights.diagonal.by_y", &by.by_y},
            {"update.weights.diagonal.floor", &by.floor},
            {"update.weights.diagonal.ceiling", &by.ceiling},
            {"update.best.is_trial", &u.best_is_trial},
            {"update.best.is_iterate", &u.best_is_iterate},
            {"update.best.is_held", &u.best_is_held}},
           {{"update.weights.pairs.s", &u.by_s}, {"update.weights.pairs.y", &u.by_y}}},
          {out, {}},
          [](Sweeps& sweeps, Arguments& at) { sweeps.update(at.update); }};
}

// Nothing if only Python can answer the call.
inline std::optional<NativeCall> native_call(const std::string& name, const Wires& in,
                                             const Wires& out, Arguments& w) {
  if (name == "measure") return measure_call(in, out, w);
  if (name == "dense") return dense_call(in, out, w);
  if (name == "update") return update_call(in, out, w);
  // With no preconditioner, d is -g.
  const std::map<std::string, double*> surveyed{{"gg", &w.survey.gg},
                                                {"dd", &w.survey.gg},
                                                {"largest_x", &w.survey.largest_x},
                                                {"largest_gx", &w.survey.largest_gx},
                                                {"largest_d", &w.survey.largest_d}};
  const auto rare = [&](const std::map<std::string, double*>& arguments,
                        void (*run)(Sweeps&, Arguments&)) {
    return NativeCall{{in, arguments}, {out, surveyed}, run};
  };
  if (name == "aim") {
    return rare({{"step", &w.first}}, [](Sweeps& sweeps, Arguments& at) { sweeps.aim(at.first); });
  }
  if (name == "go_to_best") {
    return rare({{"condition", &w.first}}, [](Sweeps& sweeps, Arguments& at) {
      if (at.first != 0) sweeps.go_to_best();
    });
  }
  if (name == "restart") {
    return rare({{"scale", &w.first},
                 {"largest", &w.second},
                 {"precondition", nullptr},
                 {"inset", &w.third}},
                [](Sweeps& sweeps, Arguments& at) {
                  at.survey = sweeps.restart(at.first, at.second, at.third);
                });
  }
  if (name == "use_sizes") {
    return rare({{"sizing.is_wanted", &w.first},
                 {"sizing.to_one", &w.sizing.to_one},
                 {"sizing.largest_gx", &w.sizing.largest_gx},
                 {"sizing.least", &w.sizing.least},
                 {"sizing.most", &w.sizing.most},
                 {"sizing.unit", &w.sizing.unit},
                 {"sizing.leaves_bounds", &w.sizing.leaves_bounds}},
                [](Sweeps& sweeps, Arguments& at) {
                  if (at.first != 0) sweeps.use_sizes(at.sizing);
                });
  }
  if (name == "extent") {
    return rare({}, [](Sweeps& sweeps, Arguments& at) { at.survey = sweeps.extent(); });
  }
  return std::nullopt;
}

}  // namespace xcg
