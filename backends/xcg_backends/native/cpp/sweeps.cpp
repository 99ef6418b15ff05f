#define NO_IMPORT_ARRAY
#include "sweeps.hpp"

#include <algorithm>
#include <cfloat>

namespace xcg {
namespace {

constexpr Index MAX_ROWS = 4096;
constexpr Index RELEASES_GIL_FROM = 200'000;            // entries of a matrix
constexpr Index HOLDS_GRADIENT_UP_TO = Index{1} << 25;  // bytes; malloc maps larger arrays anyway
constexpr Index HEAP_SPAN = Index{1} << 30;  // bytes; what lies further off is in another mapping

}  // namespace

Sweeps::Sweeps(std::shared_ptr<Device> device, nb::handle x0, nb::handle lower, nb::handle upper)
    : device_(std::move(device)), x_(device_->copy(device_->borrowed(x0, type()))) {
  if (lower.is_none() && upper.is_none()) return;
  lower_ = side(lower, lower_side_);
  upper_ = side(upper, upper_side_);
  write_point(0, x_);
}

Vector Sweeps::side(nb::handle bound, Side& described) const {
  if (!nb::hasattr(bound, "ndim")) throw nb::type_error("a bound must be an array");
  described.is_number = nb::cast<int>(bound.attr("ndim")) == 0;
  Vector vector = device_->bound(bound, described.is_number);
  described.data = vector.data();
  return vector;
}

void Sweeps::store(Index pairs, bool diagonal, Index matrices, bool float32_pairs,
                   bool has_operator, bool float32_diagonal) {
  if (has_operator && (diagonal || matrices > 0))
    throw nb::value_error("an operator takes the place of the diagonal and the matrices");
  if (pairs > MAX_ROWS || (matrices > 0 && device_->kernels() == nullptr))
    throw nb::value_error("the storage is too large");
  drop_rows(rows_.size());
  spare_rows_.clear();
  max_rows_ = pairs;
  row_type_ = float32_pairs ? NPY_FLOAT : type();
  gram_.assign(triangle(pairs), 0);
  if (!diagonal_) diagonal_type_ = float32_diagonal ? NPY_FLOAT : type();
  has_diagonal_ = diagonal;
  has_operator_ = has_operator;
  matrices_ = matrices > 0 ? Matrices(size(), matrices) : Matrices();
}

Arrays Sweeps::arrays() const {
  return {size(),
          has_gradient_ ? gradient_.data() : nullptr,
          previous_.data(),
          x_.data(),
          d_.data(),
          lower_side_,
          upper_side_,
          bound_margin_,
          has_diagonal_,
          diagonal_type_ == NPY_FLOAT,
          diagonal_.data(),
          diagonal_weight_.data(),
          pairs_.data(),
          pairs_.size(),
          row_type_ == NPY_FLOAT,
          has_operator_,
          z_.data(),
          previous_z_.data()};
}

void Sweeps::require_gradient() const {
  if (!has_gradient_) throw std::runtime_error("the sweeps have not been given a gradient");
}

// For the host

void Sweeps::write_point(double step, const Vector& into) {
  Arrays a = arrays();
  a.gradient = a.previous = nullptr;
  device_->minor_sweep(a, {MinorSweep::POINT, into.data(), step});
}

Vector Sweeps::new_point_at(double step) {
  Vector point = device_->empty(type());
  write_point(step, point);
  return point;
}

nb::object Sweeps::trial_point(const Shape& shape) {
  if (!has_trial_) {
    if (!trial_.is_writable()) trial_ = device_->empty(type());
    write_point(step_, trial_);
  }
  has_trial_ = false;
  // On a GPU, no count of references shows whether the user has kept a view of it.
  return trial_.is_on_gpu() ? std::exchange(trial_, {}).view() : trial_.view(shape);
}

void Sweeps::receive(nb::handle value, nb::handle gradient) {
  device_->receive(value);
  gradient_ = device_->borrowed(gradient, type());
  has_gradient_ = true;
}

nb::object Sweeps::written_free_gradient(const Arrays& a, double step, double scale) {
  if (!has_operator_) throw std::runtime_error("the sweeps have no operator");
  if (!free_gradient_.is_writable()) free_gradient_ = device_->empty(type());
  device_->minor_sweep(a, {MinorSweep::FREE_GRADIENT, free_gradient_.data(), step, scale});
  return free_gradient_.is_on_gpu() ? std::exchange(free_gradient_, {}).view()
                                    : free_gradient_.view();
}

nb::object Sweeps::free_gradient(double step, double scale) {
  require_gradient();
  return written_free_gradient(arrays(), step, scale);
}

nb::object Sweeps::free_gradient_at_iterate(bool at_best, double scale, double bound_margin) {
  const Point at = stored_point(at_best);
  Arrays a = arrays();
  a.x = at.x.data();
  a.gradient = at.gradient.data();
  a.d = nullptr;
  a.bound_margin = bound_margin;
  return written_free_gradient(a, 0, scale);
}

// A restart keeps z, and cannot copy it itself: on a GPU that calls Python.
void Sweeps::receive_z(nb::handle z, bool is_for_restart) {
  const Vector given = device_->borrowed(z, type());
  z_ = is_for_restart ? device_->copy(given) : given;
}

Sweeps::Point Sweeps::stored_point(bool at_best) {
  if (at_best) form_x(best_);
  if (!previous_) previous_ = device_->zeros();
  return at_best && best_.x ? best_ : Point{x_, previous_, {}};
}

nb::tuple Sweeps::point(bool at_best) {
  const Point at = stored_point(at_best);
  return nb::make_tuple(at.x.view(), at.gradient.view());
}

nb::tuple Sweeps::trial_and_gradient() {
  require_gradient();
  return nb::make_tuple(lower_ ? new_point_at(step_).view() : nb::none(), gradient_.view());
}

nb::dict Sweeps::vectors() {
  form_x(best_);
  nb::dict all;
  all["x"] = x_.view();
  all["gradient"] = stored_point(false).gradient.view();
  all["d"] = (d_ ? d_ : device_->zeros()).view();
  all["step"] = step_;
  all["bound_margin"] = bound_margin_;
  all["best_x"] = best_.x.view();
  all["best_gradient"] = best_.gradient.view();
  all["diagonal"] = diagonal_.view();
  all["diagonal_weight"] = diagonal_weight_.view();
  nb::list s_rows;
  nb::list y_rows;
  nb::list z_rows;
  for (const Rows& rows : rows_) {
    s_rows.append(rows.s.view());
    y_rows.append(rows.y.view());
    if (rows.z) z_rows.append(rows.z.view());
  }
  all["s_rows"] = s_rows;
  all["y_rows"] = y_rows;
  all["z"] = previous_z_.view();
  all["z_rows"] = z_rows;
  all["matrices"] = matrices_.views();
  return all;
}

// Everything but the matrices, which Python writes through their views.
void Sweeps::restore(const nb::dict& vectors) {
  const auto own = [&](nb::handle array, int of_type) {
    return array.is_none() ? Vector() : device_->copy(device_->borrowed(array, of_type));
  };
  const auto own_diagonal = [&](const char* name) {
    Vector vector = own(vectors[name], diagonal_type_);
    for (Index i = size(); vector && !vector.is_on_gpu() && i < padded(size()); i++)
      vector.set(i, 1);
    return vector;
  };
  const auto require_both = [](const Vector& a, const Vector& b) {
    if (bool{a} != bool{b}) throw nb::value_error("a vector lacks its partner");
  };
  Vector x = own(vectors["x"], type());
  require_both(x, x_);
  Vector best_x = own(vectors["best_x"], type());
  Vector best_gradient = own(vectors["best_gradient"], type());
  Vector diagonal = own_diagonal("diagonal");
  Vector diagonal_weight = own_diagonal("diagonal_weight");
  require_both(best_x, best_gradient);
  require_both(diagonal, diagonal_weight);
  std::vector<Rows> rows;
  const nb::list s_rows(vectors["s_rows"]);
  const nb::list y_rows(vectors["y_rows"]);
  const nb::list z_rows(vectors["z_rows"]);
  if (s_rows.size() != y_rows.size() || s_rows.size() > max_rows_ ||
      z_rows.size() != (has_operator_ ? s_rows.size() : 0)) {
    throw nb::value_error("the rows do not fit the storage");
  }
  rows.reserve(s_rows.size());
  for (Index k = 0; k < s_rows.size(); k++) {
    rows.push_back({own(s_rows[k], row_type_), own(y_rows[k], row_type_),
                    has_operator_ ? own(z_rows[k], row_type_) : Vector()});
    if (has_operator_) require_both(rows.back().z, x_);
    require_both(rows.back().s, x_);
    require_both(rows.back().y, x_);
  }
  previous_ = own(vectors["gradient"], type());
  previous_z_ = has_operator_ ? own(vectors["z"], type()) : Vector();
  d_ = own(vectors["d"], type());
  step_ = nb::cast<double>(vectors["step"]);
  bound_margin_ = nb::cast<double>(vectors["bound_margin"]);
  has_trial_ = false;
  x_ = std::move(x);
  best_ = {std::move(best_x), std::move(best_gradient), {}};
  diagonal_ = std::move(diagonal);
  diagonal_weight_ = std::move(diagonal_weight);
  rows_ = std::move(rows);
  known_rows_ = 0;
  drop_rows(0);
}

void Sweeps::release() {
  device_->stop_threads();
  highest_in_heap_ = {};
  if (!has_gradient_) gradient_ = {};
}

void Sweeps::release_memory() {
  form_x(best_);
  store(0, false, 0, false, false, false);
  free_gradient_ = z_ = previous_z_ = {};
  d_ = trial_ = diagonal_ = diagonal_weight_ = highest_in_heap_ = {};
  has_trial_ = false;
}

// The first sweep

void Sweeps::measure(const Trial& trial, Measures& out) {
  require_gradient();
  MeasureSweep job{trial.step, trial.scale, trial.use_diagonal != 0 && has_diagonal_};
  if (job.use_diagonal != is_gram_weighted_) known_rows_ = 0;
  is_gram_weighted_ = job.use_diagonal;
  job.known_rows = known_rows_;
  if (matrices_) {
    job.g = matrices_[G];
    job.y = matrices_[Y];
    job.d = matrices_[D];
    double* diagonal = matrices_[DIAGONAL];
    const bool weighs = job.use_diagonal && diagonal_;
    for (Index i = 0; i < size(); i++) diagonal[i] = weighs ? diagonal_.get(i) : 1;
  }

  const auto [f, found] = device_->measure(arrays(), job);
  out.f = f;
  out.sums = *found.sums;
  if (max_rows_ > 0) gather_rows(found, out);
}

void Sweeps::gather_rows(const Measured& found, Measures& out) {
  const Index rows = rows_.size();
  const Index missing = max_rows_ - rows;
  const Index side = max_rows_ + 2;
  const Index known = triangle(known_rows_);
  std::copy_n(found.gram, triangle(rows) - known, gram_.data() + known);
  known_rows_ = rows;
  for (std::vector<double>* column : {&out.sg, &out.sy, &out.yd}) column->assign(max_rows_, 0);
  out.gram.assign(side * side, 0);
  const auto put = [&](Index i, Index j, double value) {
    out.gram[i * side + j] = out.gram[j * side + i] = value;
  };
  const Index y = max_rows_;
  const Index g = y + 1;
  for (Index row = 0; row < rows; row++) {
    const RowSums<double>& sums = found.rows[row];
    const Index at = missing + row;
    out.sg[at] = sums.sg;
    out.sy[at] = sums.sy;
    out.yd[at] = sums.yd;
    put(at, y, sums.with_y);
    put(at, g, sums.with_g);
    for (Index other = 0; other <= row; other++)
      put(at, missing + other, gram_[triangle(row) + other]);
  }
  const bool weighs = is_gram_weighted_ || has_operator_;
  put(y, y, weighs ? out.sums.metric_yy : out.sums.yy);
  put(y, g, weighs ? out.sums.metric_gy : out.sums.gy);
  put(g, g, weighs ? out.sums.metric_gg : out.sums.gg);
}

void Sweeps::run_dense(std::vector<double>& code, std::vector<double>& dots) {
  if (!matrices_) throw std::runtime_error("the sweeps hold no matrices");
  const Dense dense = matrices_.dense();
  double* end = nullptr;
  without_gil(size() * size() >= RELEASES_GIL_FROM,
              [&] { end = device_->kernels()->run_dense(dense, code.data(), code.size()); });
  dots.assign(code.data(), end);
}

// The second sweep

Vector Sweeps::kept_gradient() {
  return gradient_.is_shared() ? device_->copy(gradient_) : gradient_;
}

// A vector that nobody else refers to is taken over. The sweep copies any other, over the old one
// if nobody refers to that.
Vector Sweeps::room_to_keep(const Vector& given, const Vector& old) {
  if (!given.is_shared()) return given;
  return old.is_writable() ? old : device_->empty(type());
}

void Sweeps::update(const Update& update) {
  require_gradient();
  if (update.needs_direction != 0 && has_operator_ && !z_)
    throw std::runtime_error("the sweeps have not been given z");
  if (update.needs_direction != 0 &&
      (update.by_s.size() != max_rows_ || update.by_y.size() != max_rows_)) {
    throw nb::value_error("the weights do not fit the storage");
  }
  const bool is_unshared = !gradient_.is_shared();
  Point best = next_best(update);
  if (update.needs_direction != 0) {
    update_vectors(update);
  } else if (update.accepted != 0) {
    Vector kept = kept_gradient();
    if (d_) write_point(update.weights.step, x_);
    previous_ = std::move(kept);
  } else if (update.changes_line != 0) {
    form_x(best);
    change_line(update.line);
  }
  best_ = std::move(best);
  step_ = update.weights.next_step;
  has_trial_ = update.needs_direction != 0;
  has_gradient_ = false;
  z_ = {};
  if (gradient_.is_on_gpu() || gradient_.bytes() > HOLDS_GRADIENT_UP_TO) {
    gradient_ = {};
  } else if (is_unshared) {
    hold_if_highest();
  }
}

void Sweeps::change_line(const std::vector<double>& line) {
  if (line.empty()) {
    SizeScaling<double> stable_entries{};
    stable_entries.keeps_stable_entries = 1;
    return scale_by_sizes(stable_entries);
  }
  if (!d_ || !is_on_cpu() || line.size() != size()) throw nb::value_error("the line does not fit");
  for (Index i = 0; i < size(); i++) d_.set(i, line[i]);
}

void Sweeps::hold_if_highest() {
  const auto held = reinterpret_cast<std::uintptr_t>(highest_in_heap_.data());
  const auto given = reinterpret_cast<std::uintptr_t>(gradient_.data());
  if (given > held || held - given > HEAP_SPAN) highest_in_heap_ = gradient_;
}

Sweeps::Point Sweeps::next_best(const Update& update) {
  Point best;
  if (update.best_is_trial != 0) {
    best = {{}, kept_gradient(), update.weights.step};
  } else if (update.best_is_iterate != 0 && previous_) {
    best = {device_->copy(x_), previous_, {}};
  } else if (update.best_is_stored != 0) {
    best = best_;
  }
  if (update.accepted != 0) form_x(best);
  return best;
}

// Replaces a step along the line by the point that it leads to.
void Sweeps::form_x(Point& best) {
  if (best.step) best.x = new_point_at(*best.step);
  best.step.reset();
}

void Sweeps::update_vectors(const Update& update) {
  if (!d_) d_ = device_->zeros();
  if (!trial_.is_writable()) trial_ = device_->empty(type());
  const bool is_diagonal_new = has_diagonal_ && !diagonal_;
  Vector diagonal = is_diagonal_new ? device_->empty(diagonal_type_) : diagonal_;
  Vector diagonal_weight = is_diagonal_new ? device_->empty(diagonal_type_) : diagonal_weight_;
  if (is_diagonal_new && is_on_cpu()) {  // a GPU's sweep does without, which saves two launches
    diagonal.fill(1);
    diagonal_weight.fill(1);
  }
  Vector kept = room_to_keep(gradient_, previous_);
  Vector kept_z = has_operator_ ? room_to_keep(z_, previous_z_) : Vector();

  const bool drops = update.in_use >= 0 && update.in_use < static_cast<double>(rows_.size());
  const Index used = drops ? static_cast<Index>(update.in_use) : rows_.size();
  const Index dropped = std::max(rows_.size() - used, Index{used == max_rows_ && used > 0});
  if (max_rows_ > 0 && dropped == 0 && spare_rows_.empty()) {
    spare_rows_.push_back({device_->empty(row_type_), device_->empty(row_type_),
                           has_operator_ ? device_->empty(row_type_) : Vector()});
  }

  UpdateSweep job;
  job.weights = update.weights;
  job.by_s = update.by_s.data() + (max_rows_ - used);
  job.by_y = update.by_y.data() + (max_rows_ - used);
  job.dense_direction = update.use_matrices != 0 && matrices_ ? matrices_[DIRECTION] : nullptr;
  if (max_rows_ > 0) {
    const Rows& target = dropped > 0 ? rows_[dropped - 1] : spare_rows_.back();
    job.new_pair = {target.s.data(), target.y.data(), target.z.data()};
  }
  job.gradient_copy = kept.is_own() ? kept.data() : nullptr;
  job.z_copy = kept_z.is_own() ? kept_z.data() : nullptr;
  job.trial = trial_.data();
  job.is_diagonal_new = is_diagonal_new;
  Arrays a = arrays();
  a.diagonal = diagonal.data();
  a.diagonal_weight = diagonal_weight.data();
  a.pairs += a.pair_count - used;
  a.pair_count = used;
  device_->update_vectors(a, job);

  diagonal_ = std::move(diagonal);
  diagonal_weight_ = std::move(diagonal_weight);
  previous_ = std::move(kept);
  previous_z_ = std::move(kept_z);
  if (is_gram_weighted_) known_rows_ = 0;  // D has changed
  if (max_rows_ == 0) return;
  drop_rows(dropped);
  rows_.push_back(std::move(spare_rows_.back()));
  spare_rows_.pop_back();
  pairs_.push_back(job.new_pair);
}

// Drops the oldest rows. Their memory is kept for later rows.
void Sweeps::drop_rows(Index count) {
  const auto end = rows_.begin() + static_cast<std::ptrdiff_t>(count);
  std::move(rows_.begin(), end, std::back_inserter(spare_rows_));
  rows_.erase(rows_.begin(), end);
  pairs_.clear();
  for (const Rows& rows : rows_) pairs_.push_back({rows.s.data(), rows.y.data(), rows.z.data()});
  known_rows_ -= std::min(known_rows_, count);
  for (Index row = 0; count > 0 && row < known_rows_; row++) {
    std::copy_n(gram_.data() + triangle(row + count) + count, row + 1,
                gram_.data() + triangle(row));
  }
}

// Rare events and options

void Sweeps::set_step(double step) {
  has_trial_ = has_trial_ && step == step_;
  step_ = step;
}

void Sweeps::go_to_best() {
  form_x(best_);
  if (!best_.x) return;
  x_ = std::exchange(best_.x, {});
  previous_ = std::exchange(best_.gradient, {});
  has_trial_ = false;
}

Summary Sweeps::restart(double scale, double largest_g, bool has_z, double bound_margin) {
  if (has_z && !z_.is_own()) throw std::runtime_error("the sweeps have not been given z");
  form_x(best_);
  if (!d_) d_ = device_->empty(type());
  previous_z_ = has_z ? z_ : Vector();
  z_ = {};
  bound_margin_ = bound_margin;
  drop_rows(rows_.size());
  has_trial_ = false;
  return device_->minor_sweep(arrays(),
                              {MinorSweep::STEEPEST, d_.data(), 0, scale, 1 / (scale * largest_g)});
}

void Sweeps::scale_by_sizes(const SizeScaling<double>& size_scaling) {
  if (!d_ || (size_scaling.unit != 0 && !has_diagonal_))
    throw std::runtime_error("there is no room for sizes");
  if (size_scaling.unit != 0 && !diagonal_) {
    Vector diagonal = device_->empty(diagonal_type_);
    diagonal_weight_ = device_->empty(diagonal_type_);
    diagonal_ = std::move(diagonal);
  }
  has_trial_ = false;
  MinorSweep job{MinorSweep::SCALE_BY_SIZES, d_.data()};
  job.size_scaling = size_scaling;
  device_->minor_sweep(arrays(), job);
}

void Sweeps::entries(double step, Entries& out) {
  require_gradient();
  if (!previous_ || !is_on_cpu()) throw std::runtime_error("the entries are out of reach");
  const Vector trial = new_point_at(step);
  const double max_move = type() == NPY_DOUBLE ? DBL_MAX * DBL_EPSILON : FLT_MAX * FLT_EPSILON;
  const auto or_zero = [](double value) { return std::isfinite(value) ? value : 0; };
  for (auto* array : {&out.x, &out.move, &out.p, &out.g, &out.room_below, &out.room_above})
    array->assign(size(), max_move);
  for (Index i = 0; i < size(); i++) {
    out.x[i] = x_.get(i);
    out.move[i] = trial.get(i) - out.x[i];
    out.p[i] = or_zero(previous_.get(i));
    out.g[i] = or_zero(gradient_.get(i));
    if (!lower_) continue;
    out.room_below[i] = std::min(max_move, out.x[i] - lower_.get(lower_side_.is_number ? 0 : i));
    out.room_above[i] = std::min(max_move, upper_.get(upper_side_.is_number ? 0 : i) - out.x[i]);
  }
}

}  // namespace xcg
