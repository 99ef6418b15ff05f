// The interpreter: a straight line of operations on doubles, as `recorder.py` wrote it.
#pragma once

#include <cmath>
#include <cstdint>
#include <stdexcept>
#include <utility>
#include <vector>

#include "kernels.hpp"

namespace xcg {

// As `Op` in symbol.py. The code holds runs: an operation, a count, and for each use its result
// and operands. But SKIP is followed by a flag and a number of words, and CALL by a site.
enum class Op : std::uint8_t {
  COPY,
  NEGATE,
  ABS,
  SQRT,
  LOG,
  FLOOR,
  BINADE,
  ADD,
  SUBTRACT,
  MULTIPLY,
  DIVIDE,
  POWER,
  LESS,
  AT_MOST,
  EQUAL,
  OR,
  SELECT,
  SKIP,
  CALL
};

using Word = std::uint32_t;

class Tape {
 public:
  // The code is checked once, so that a replay cannot stray.
  Tape(std::vector<Word> code, Index registers, Index sites) : code_(std::move(code)) {
    check(0, code_.size(), registers, sites, 0);
  }

  // `call` is given the number of each site that the tape reaches.
  template <class Call>
  void replay(double* r, const Call& call) const {
    const Word* at = code_.data();
    for (const Word* end = at + code_.size(); at < end;) {
      switch (static_cast<Op>(*at++)) {
        case Op::COPY: unary(r, at, [](double a) { return a; }); break;
        case Op::NEGATE: unary(r, at, [](double a) { return -a; }); break;
        case Op::ABS: unary(r, at, [](double a) { return std::abs(a); }); break;
        case Op::SQRT: unary(r, at, [](double a) { return std::sqrt(a); }); break;
        case Op::LOG: unary(r, at, [](double a) { return std::log(a); }); break;
        case Op::FLOOR: unary(r, at, [](double a) { return std::floor(a); }); break;
        case Op::BINADE: unary(r, at, [](double a) { return std::exp2(std::logb(a)); }); break;
        case Op::ADD: binary(r, at, [](double a, double b) { return a + b; }); break;
        case Op::SUBTRACT: binary(r, at, [](double a, double b) { return a - b; }); break;
        case Op::MULTIPLY: binary(r, at, [](double a, double b) { return a * b; }); break;
        case Op::DIVIDE: binary(r, at, [](double a, double b) { return a / b; }); break;
        case Op::POWER: binary(r, at, [](double a, double b) { return std::pow(a, b); }); break;
        case Op::LESS: binary(r, at, [](double a, double b) { return flag(a < b); }); break;
        case Op::AT_MOST: binary(r, at, [](double a, double b) { return flag(a <= b); }); break;
        case Op::EQUAL: binary(r, at, [](double a, double b) { return flag(a == b); }); break;
        case Op::OR: binary(r, at, [](double a, double b) { return a > b ? a : b; }); break;
        case Op::SELECT:
          for (Word left = *at++; left > 0; left--, at += 4) r[at[0]] = r[at[r[at[1]] > 0 ? 2 : 3]];
          break;
        case Op::SKIP: at += 2 + (r[at[0]] > 0 ? 0 : at[1]); break;
        case Op::CALL: call(*at++); break;
      }
    }
  }

 private:
  static constexpr int DEEPEST = 100;

  static double flag(bool holds) { return static_cast<int>(holds); }

  template <class Function>
  static void unary(double* r, const Word*& at, Function function) {
    for (Word left = *at++; left > 0; left--, at += 2) r[at[0]] = function(r[at[1]]);
  }

  template <class Function>
  static void binary(double* r, const Word*& at, Function function) {
    for (Word left = *at++; left > 0; left--, at += 3) r[at[0]] = function(r[at[1]], r[at[2]]);
  }

  // NOLINTNEXTLINE(misc-no-recursion): as deep as skips are nested
  void check(Index at, Index end, Index registers, Index sites, int depth) const {
    const auto next = [&](Index limit) {
      if (at >= end || code_[at] >= limit || depth > DEEPEST)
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
