// The vectors of one solve on the CPU. The methods are those of `Sweeps` and `HostSweeps` in
// Python.
#pragma once

#include <optional>
#include <vector>

#include "matrices.hpp"
#include "team.hpp"
#include "vector.hpp"

namespace xcg {

struct Trial {
  double step, scale, use_diagonal;
};

struct Fold {
  Trial trial;
  double u, v, sy, is_first;
};

struct Update {
  Weights<double> weights;
  double accepted, turns, use_matrices, in_use;
  double best_is_trial, best_is_iterate, best_is_held;
  std::vector<double> by_s, by_y;
};

// As `Storage.pairs` has them: rows that are missing come first, as zeros.
struct Measures {
  Sums<double> sums;
  double f, last_sy, last_yd;
  std::vector<double> sg, sy, yd, gram;
};

class Sweeps {
 public:
  Sweeps(nb::handle x0, nb::handle lower, nb::handle upper, Index threads, int width);

  void store(Index pairs, bool diagonal, bool is_narrow, bool matrices);
  nb::object trial_point(const Shape& shape);
  void receive(double value, nb::handle gradient);
  nb::tuple point(bool at_best);
  nb::tuple trial_and_gradient();
  nb::dict vectors();
  void restore(const nb::dict& vectors);
  void rest();
  void release_memory();

  void measure(const Trial& trial, Measures& out);
  Folded fold(const Fold& fold);
  void update(const Update& update);
  void aim(double step);
  void go_to_best();
  Surveyed restart(double scale, double largest, double inset);
  Surveyed extent();

  [[nodiscard]] Index size() const { return size_; }
  [[nodiscard]] int type() const { return type_; }

  bool is_busy = false;  // see `Claim`

 private:
  struct Rows {
    Vector s, y;
  };

  // On the present line it is only a step, until x or d changes.
  struct Best {
    Vector x, gradient;
    std::optional<double> step;
  };

  template <class Work>
  void in_chunks(const Work& work, bool backwards = false);
  template <class Work>
  Surveyed surveyed(const Work& work);
  [[nodiscard]] Arrays arrays() const;
  [[nodiscard]] Vector side(nb::handle bound, Side& described) const;
  [[nodiscard]] Vector kept_gradient();
  [[nodiscard]] double furthest() const;
  void write_point(double step, const Vector& into);
  Vector point_at(double step);
  Best next_best(const Update& update);
  void settle(Best& best);
  void hold_if_highest();
  void turn(const Update& update);
  void drop_rows(Index count);
  void gather_rows(const Trial& trial, const Measured& found, Measures& out);
  void require_gradient() const;

  int type_;
  Index size_, chunks_;
  const Kernels& kernels_;
  Team team_;

  Vector x_, d_, previous_, lower_, upper_;
  Side lower_side_, upper_side_;
  double step_ = 0, inset_ = 0;
  Vector trial_;
  bool is_aimed_ = false;  // `trial_` holds the next trial, and nobody has seen it

  // The evaluation at hand. The user's last gradient also stays here until the next arrives: were
  // it freed, malloc would hand the objective's temporaries back to the system after every call.
  double value_ = 0;
  Vector gradient_;
  bool has_gradient_ = false;
  Vector highest_;  // of its gradients in the heap, since malloc hands back only what lies above

  Best best_;

  Index most_rows_ = 0;
  std::vector<Rows> rows_, spare_rows_;
  std::vector<Pair> pairs_;   // the rows' addresses
  std::vector<double> gram_;  // the products among the first `known_rows_` of Y
  Index known_rows_ = 0;
  bool is_gram_weighted_ = false;

  bool has_diagonal_ = false;
  int diagonal_type_ = NPY_DOUBLE;
  Vector diagonal_, curvature_;
  Matrices matrices_;
  std::vector<double> shares_;  // each chunk's sums
};

// Sweeps let go of the GIL and tapes call Python, so a second caller could come at any time.
class Claim {
 public:
  explicit Claim(bool& is_busy) : is_busy_(is_busy) {
    if (is_busy)
      throw std::runtime_error("the solver is in the middle of a step; use it from one thread");
    is_busy = true;
  }
  Claim(const Claim&) = delete;
  Claim(Claim&&) = delete;
  Claim& operator=(const Claim&) = delete;
  Claim& operator=(Claim&&) = delete;
  ~Claim() { is_busy_ = false; }

 private:
  bool& is_busy_;
};

// The vector widths that this processor runs, in bytes, narrowest first. 0 is scalar code.
std::vector<int> widths();

}  // namespace xcg
