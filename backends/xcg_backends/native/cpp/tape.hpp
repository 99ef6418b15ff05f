// The interpreter: a straight line of operations on doubles, as `recorder.py` wrote it.
#pragma once

#include <cmath>
#include <cstdint>
#include <stdexcept>
#include <utility>
#include <vector>

#include "kernels.hpp"

namespace xcg {

using Word = std::uint32_t;

// The code holds runs: an operation, a count, and for each use its result and operands. But SKIP is
// followed by a flag and a number of words, and CALL by a site.
class Tape {
 public:
  // The code is checked once, so that a replay cannot leave its registers.
  Tape(std::vector<Word> code, Index registers, Index sites) : code_(std::move(code)) {
    check(0, code_.size(), registers, sites, 0);
  }

  // `call` is given the number of each site that the tape reaches.
  template <class Call>
  void replay(double* r, const Call& call) const {
    Interpreter<Call> run{r, code_.data(), call};
    for (const Word* end = run.at + code_.size(); run.at < end;)
      perform(static_cast<Op>(*run.at++), run);
  }

 private:
  static constexpr int MAX_NESTING = 100;

  template <class Call>
  struct Interpreter {
    double* r;
    const Word* at;
    const Call& call;

    template <Index Words, class Result>
    void each(Result result_of) {
      const Word* const end = at + 1 + Words * at[0];
      for (const Word* words = at + 1; words != end; words += Words) r[words[0]] = result_of(words);
      at = end;
    }

    template <class Function>
    void unary(Function function) {
      each<2>([&](const Word* w) { return function(r[w[1]]); });
    }

    template <class Function>
    void binary(Function function) {
      each<3>([&](const Word* w) { return function(r[w[1]], r[w[2]]); });
    }

    void select() {
      each<4>([&](const Word* w) { return r[w[r[w[1]] > 0 ? 2 : 3]]; });
    }

    void other(Op op) {
      if (op == Op::CALL) return call(*at++);
      at += 2 + (r[at[0]] > 0 ? 0 : at[1]);
    }
  };

  // NOLINTNEXTLINE(misc-no-recursion): as deep as skips are nested
  void check(Index at, Index end, Index registers, Index sites, int depth) const {
    const auto next = [&](Index limit) {
      if (at >= end || code_[at] >= limit || depth > MAX_NESTING)
        throw std::invalid_argument("the tape is damaged");
      return code_[at++];
    };
    while (at < end) {
      const auto op = static_cast<Op>(next(static_cast<Index>(Op::CALL) + 1));
      if (op == Op::CALL) {
        next(sites);
      } else if (op == Op::SKIP) {
        next(registers);
        const Index length = next(end - at);
        check(at, at + length, registers, sites, depth + 1);
        at += length;
      } else {
        const Index words =
            2 + static_cast<Index>(op >= Op::ADD) + static_cast<Index>(op == Op::SELECT);
        for (Index left = next(end) * words; left > 0; left--) next(registers);
      }
    }
  }

  std::vector<Word> code_;
};

}  // namespace xcg
