// The vectors of one solve, on either device. The methods are those of `Sweeps` and `HostSweeps` in
// Python. Each finds all its memory first, so one that throws has changed nothing.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "device.hpp"
#include "matrices.hpp"

namespace xcg {

struct Trial {
  double step, scale, use_diagonal;
};

struct Update {
  Weights<double> weights;
  double accepted, needs_direction, use_matrices, in_use, changes_line;
  double best_is_trial, best_is_iterate, best_is_stored;
  std::vector<double> by_s, by_y, line;
};

struct Entries {
  std::vector<double> x, move, p, g, room_below, room_above;
};

// The arrays have room for all of `Storage.pairs`. Rows that are missing come first, as zeros.
struct Measures {
  Sums<double> sums;
  double f;
  std::vector<double> sg, sy, yd, gram;
};

class Sweeps {
 public:
  Sweeps(std::shared_ptr<Device> device, nb::handle x0, nb::handle lower, nb::handle upper);

  // The first five are the fields of `Storage`.
  void store(Index pairs, bool diagonal, Index matrices, bool float32_pairs, bool has_operator,
             bool float32_diagonal);
  void make_matrices() { matrices_.make(); }
  nb::object trial_point(const Shape& shape);
  void receive(nb::handle value, nb::handle gradient);
  // An operator is applied to one of these two, and its answer goes to `receive_z`.
  nb::object free_gradient(double step, double scale);
  nb::object free_gradient_at_iterate(bool at_best, double scale, double bound_margin);
  void receive_z(nb::handle z, bool is_for_restart);
  nb::tuple point(bool at_best);
  nb::tuple trial_and_gradient();
  nb::dict vectors();
  void restore(const nb::dict& vectors);
  void release();
  void release_memory();

  void measure(const Trial& trial, Measures& out);
  void run_dense(std::vector<double>& code, std::vector<double>& dots);
  void update(const Update& update);
  void set_step(double step);
  void go_to_best();
  Summary restart(double scale, double largest_g, bool has_z, double bound_margin);
  void scale_by_sizes(const SizeScaling<double>& size_scaling);
  Summary largest_entries() {
    return device_->minor_sweep(arrays(), {MinorSweep::LARGEST_ENTRIES});
  }
  void entries(double step, Entries& out);

  [[nodiscard]] Index size() const { return device_->size; }
  [[nodiscard]] int type() const { return device_->type; }
  [[nodiscard]] bool is_on_cpu() const { return device_->kernels() != nullptr; }

  bool is_busy = false;  // see `BusyGuard`

 private:
  struct Rows {
    Vector s, y, z;
  };

  // While the best point lies on the line being searched, its step is stored in place of its x.
  struct Point {
    Vector x, gradient;
    std::optional<double> step;
  };

  [[nodiscard]] Arrays arrays() const;
  [[nodiscard]] Vector side(nb::handle bound, Side& described) const;
  [[nodiscard]] Vector kept_gradient();
  [[nodiscard]] Vector room_to_keep(const Vector& given, const Vector& old);
  nb::object written_free_gradient(const Arrays& a, double step, double scale);
  void write_point(double step, const Vector& into);
  Vector new_point_at(double step);
  Point stored_point(bool at_best);
  Point next_best(const Update& update);
  void form_x(Point& best);
  void hold_if_highest();
  void update_vectors(const Update& update);
  void change_line(const std::vector<double>& line);
  void drop_rows(Index count);
  void gather_rows(const Measured& found, Measures& out);
  void require_gradient() const;

  std::shared_ptr<Device> device_;

  Vector x_, d_, previous_, lower_, upper_;
  Side lower_side_, upper_side_;
  double step_ = 0, bound_margin_ = 0;
  Vector trial_;
  bool has_trial_ = false;  // `trial_` holds the next trial, and nobody has seen it

  // The user's last gradient stays here until the next arrives, and so does the one that lay
  // highest in the heap. Were they freed, malloc would give the objective's temporaries back to the
  // system after every call, and they would fault in again.
  Vector gradient_, highest_in_heap_;
  bool has_gradient_ = false;

  Point best_;

  Index max_rows_ = 0;
  int row_type_ = NPY_DOUBLE;
  std::vector<Rows> rows_, spare_rows_;
  std::vector<Pair> pairs_;   // the rows' addresses
  std::vector<double> gram_;  // the products among the first `known_rows_` of Y
  Index known_rows_ = 0;
  bool is_gram_weighted_ = false;

  bool has_diagonal_ = false, has_operator_ = false;
  int diagonal_type_ = NPY_DOUBLE;
  Vector diagonal_, diagonal_weight_;
  Matrices matrices_;

  Vector free_gradient_, z_, previous_z_;
};

}  // namespace xcg
