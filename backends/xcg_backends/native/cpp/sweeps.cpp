#define NO_IMPORT_ARRAY
#include "sweeps.hpp"

#include <algorithm>
#include <limits>

namespace xcg {
namespace {

// The unit of summation and of a thread's work, so the number of threads changes no bit.
constexpr Index CHUNK = 8 * BLOCK;
constexpr Index RELEASES_GIL_FROM = 20'000;             // entries
constexpr Index HOLDS_GRADIENT_UP_TO = Index{1} << 25;  // bytes; malloc maps larger arrays anyway
constexpr Index HEAP_SPAN = Index{1} << 30;  // bytes; what lies further off is in another mapping
constexpr Index SUMS = sizeof(Sums<double>) / sizeof(double);
constexpr Index ROW_SUMS = sizeof(RowSums<double>) / sizeof(double);

Index triangle(Index rows) { return rows * (rows + 1) / 2; }

int type_of(nb::handle x0) {
  if (!PyArray_Check(x0.ptr()) || PyArray_SIZE(as_array(x0)) == 0 ||
      (PyArray_TYPE(as_array(x0)) != NPY_DOUBLE && PyArray_TYPE(as_array(x0)) != NPY_FLOAT)) {
    throw nb::type_error("x0 must be a NumPy array of float32 or float64, and not empty");
  }
  return PyArray_TYPE(as_array(x0));
}

const Kernels& kernels_for(int width, bool is_double) {
  static const std::vector<int> known = widths();
  if (std::find(known.begin(), known.end(), width) == known.end()) {
    throw nb::value_error("this processor has no vectors of that width");
  }
#ifdef XCG_X86
  if (width == 64) return kernels_of_width<64>(is_double);
  if (width == 32) return kernels_of_width<32>(is_double);
#endif
#ifdef XCG_VECTORS
  if (width == 16) return kernels_of_width<16>(is_double);
#endif
  return kernels_of_width<0>(is_double);
}

}  // namespace

std::vector<int> widths() {
  std::vector<int> found{0};
#ifdef XCG_VECTORS
  found.push_back(16);
#endif
#ifdef XCG_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    found.push_back(32);
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl")) {
      found.push_back(64);
    }
  }
#endif
  return found;
}

Sweeps::Sweeps(nb::handle x0, nb::handle lower, nb::handle upper, Index threads, int width)
    : type_(type_of(x0)),
      size_(PyArray_SIZE(as_array(x0))),
      chunks_((size_ + CHUNK - 1) / CHUNK),
      kernels_(kernels_for(width, type_ == NPY_DOUBLE)),
      team_(chunks_, threads),
      x_(Vector::borrowed(x0, size_, type_).copy()) {
  if (lower.is_none() && upper.is_none()) return;
  lower_ = side(lower, lower_side_);
  upper_ = side(upper, upper_side_);
  write_point(0, x_);
}

Vector Sweeps::side(nb::handle bound, Side& described) const {
  if (!PyArray_Check(bound.ptr())) throw nb::type_error("a bound must be a NumPy array");
  described.is_one_block = PyArray_NDIM(as_array(bound)) == 0;
  const Vector given = Vector::borrowed(bound, described.is_one_block ? 1 : size_, type_);
  Vector own = described.is_one_block ? Vector::filled(std::min(size_, BLOCK), type_, given.get(0))
                                      : given.copy();
  for (Index i = size_; i < std::min(padded(size_), BLOCK); i++)
    own.set(i, 0);  // holds x's padding
  described.data = own.data();
  return own;
}

void Sweeps::store(Index pairs, bool diagonal, bool is_narrow, bool matrices) {
  if (pairs > CHUNK || (matrices && size_ > CHUNK))
    throw nb::value_error("the storage is too large");
  drop_rows(rows_.size());
  spare_rows_.clear();
  most_rows_ = pairs;
  gram_.assign(triangle(pairs), 0);
  if (!diagonal_) diagonal_type_ = is_narrow ? NPY_FLOAT : type_;
  has_diagonal_ = diagonal;
  matrices_ = matrices ? Matrices(size_) : Matrices();
}

Arrays Sweeps::arrays() const {
  return {size_,
          has_gradient_ ? gradient_.data() : nullptr,
          previous_.data(),
          x_.data(),
          d_.data(),
          lower_side_,
          upper_side_,
          inset_,
          has_diagonal_,
          diagonal_type_ == NPY_FLOAT,
          diagonal_.data(),
          curvature_.data(),
          pairs_.data(),
          pairs_.size()};
}

double Sweeps::furthest() const {
  using Double = std::numeric_limits<double>;
  using Float = std::numeric_limits<float>;
  return type_ == NPY_DOUBLE ? Double::max() * Double::epsilon() : Float::max() * Float::epsilon();
}

void Sweeps::require_gradient() const {
  if (!has_gradient_) throw std::runtime_error("the sweeps have not been given a gradient");
}

template <class Work>
void Sweeps::in_chunks(const Work& work, bool backwards) {
  std::optional<nb::gil_scoped_release> released;
  if (size_ >= RELEASES_GIL_FROM) released.emplace();
  team_.share(
      [&](Index chunk) { work(chunk, chunk * CHUNK, std::min(size_, (chunk + 1) * CHUNK)); },
      backwards);
}

// For the host

void Sweeps::write_point(double step, const Vector& into) {
  Arrays a = arrays();
  a.gradient = a.previous = nullptr;
  in_chunks([&](Index, Index begin, Index end) { kernels_.aim(a, step, into.data(), begin, end); });
}

Vector Sweeps::point_at(double step) {
  Vector point(size_, type_);
  write_point(step, point);
  return point;
}

nb::object Sweeps::trial_point(const Shape& shape) {
  if (!is_aimed_) {
    if (!trial_.is_writable()) trial_ = Vector(size_, type_);
    write_point(step_, trial_);
  }
  is_aimed_ = false;
  return trial_.view(shape);
}

void Sweeps::receive(double value, nb::handle gradient) {
  gradient_ = Vector::borrowed(gradient, size_, type_);
  value_ = value;
  has_gradient_ = true;
}

nb::tuple Sweeps::point(bool at_best) {
  if (at_best) settle(best_);
  const bool is_best = at_best && best_.x;
  if (!previous_) previous_ = Vector::filled(size_, type_, 0);
  return nb::make_tuple((is_best ? best_.x : x_).view(),
                        (is_best ? best_.gradient : previous_).view());
}

nb::tuple Sweeps::trial_and_gradient() {
  require_gradient();
  return nb::make_tuple(lower_ ? point_at(step_).view() : nb::none(), gradient_.view());
}

nb::dict Sweeps::vectors() {
  settle(best_);
  nb::dict all;
  const nb::tuple iterate = point(false);
  all["x"] = iterate[0];
  all["gradient"] = iterate[1];
  all["d"] = (d_ ? d_ : Vector::filled(size_, type_, 0)).view();
  all["step"] = step_;
  all["inset"] = inset_;
  all["best_x"] = best_.x.view();
  all["best_gradient"] = best_.gradient.view();
  all["diagonal"] = diagonal_.view();
  all["curvature"] = curvature_.view();
  nb::list s_rows;
  nb::list y_rows;
  for (const Rows& rows : rows_) {
    s_rows.append(rows.s.view());
    y_rows.append(rows.y.view());
  }
  all["s_rows"] = s_rows;
  all["y_rows"] = y_rows;
  all["matrices"] = matrices_ ? matrices_.views() : nb::none();
  return all;
}

// Everything but the matrices, which Python writes through their views.
void Sweeps::restore(const nb::dict& vectors) {
  const auto own = [&](nb::handle array, int type) {
    return array.is_none() ? Vector() : Vector::borrowed(array, size_, type).copy();
  };
  const auto scales = [&](const char* name) {
    Vector vector = own(vectors[name], diagonal_type_);
    for (Index i = size_; vector && i < padded(size_); i++) vector.set(i, 1);
    return vector;
  };
  const auto both = [](const Vector& a, const Vector& b) {
    if (bool{a} != bool{b}) throw nb::value_error("a vector lacks its partner");
  };
  Vector x = Vector::borrowed(vectors["x"], size_, type_).copy();
  Vector best_x = own(vectors["best_x"], type_);
  Vector best_gradient = own(vectors["best_gradient"], type_);
  Vector diagonal = scales("diagonal");
  Vector curvature = scales("curvature");
  both(best_x, best_gradient);
  both(diagonal, curvature);
  std::vector<Rows> rows;
  const nb::list s_rows(vectors["s_rows"]);
  const nb::list y_rows(vectors["y_rows"]);
  if (s_rows.size() != y_rows.size() || s_rows.size() > most_rows_) {
    throw nb::value_error("the rows do not fit the storage");
  }
  rows.reserve(s_rows.size());
  for (Index k = 0; k < s_rows.size(); k++) {
    rows.push_back({Vector::borrowed(s_rows[k], size_, type_).copy(),
                    Vector::borrowed(y_rows[k], size_, type_).copy()});
  }
  previous_ = own(vectors["gradient"], type_);
  d_ = own(vectors["d"], type_);
  step_ = nb::cast<double>(vectors["step"]);
  inset_ = nb::cast<double>(vectors["inset"]);
  is_aimed_ = false;
  x_ = std::move(x);
  best_ = {std::move(best_x), std::move(best_gradient), {}};
  diagonal_ = std::move(diagonal);
  curvature_ = std::move(curvature);
  rows_ = std::move(rows);
  known_rows_ = 0;
  drop_rows(0);
}

void Sweeps::rest() {
  team_.rest();
  highest_ = {};
  if (!has_gradient_) gradient_ = {};
}

void Sweeps::release_memory() {
  settle(best_);
  store(0, false, false, false);
  d_ = trial_ = diagonal_ = curvature_ = highest_ = {};
  is_aimed_ = false;
}

// The first sweep

void Sweeps::measure(const Trial& trial, Measures& out) {
  require_gradient();
  const Arrays a = arrays();
  Measuring job{trial.step, trial.scale, trial.use_diagonal != 0 && has_diagonal_};
  if (job.use_diagonal != is_gram_weighted_) known_rows_ = 0;
  is_gram_weighted_ = job.use_diagonal;
  job.known_rows = known_rows_;
  if (matrices_) {
    job.g = matrices_[Matrices::G];
    job.y = matrices_[Matrices::Y];
    job.d = matrices_[Matrices::D];
  }

  const Index rows = rows_.size();
  const Index length = (SUMS + ROW_SUMS * rows + triangle(rows) + 7) / 8 * 8;  // whole cache lines
  shares_.assign(chunks_ * length, 0);
  const auto share = [&](Index chunk) {
    double* first = shares_.data() + chunk * length;
    return Measured{reinterpret_cast<Sums<double>*>(first),
                    reinterpret_cast<RowSums<double>*>(first + SUMS),
                    first + SUMS + ROW_SUMS * rows};
  };
  in_chunks([&](Index chunk, Index begin, Index end) {
    kernels_.measure(a, job, begin, end, share(chunk));
  });

  const Measured all = share(0);
  double largest = all.sums->largest;
  double residual = all.sums->residual;
  for (Index chunk = 1; chunk < chunks_; chunk++) {
    largest = larger(largest, share(chunk).sums->largest);
    residual = larger(residual, share(chunk).sums->residual);
    for (Index k = 0; k < length; k++) shares_[k] += shares_[chunk * length + k];
  }
  out.f = value_;
  out.sums = *all.sums;
  out.sums.largest = largest;
  out.sums.residual = residual;
  if (most_rows_ > 0) gather_rows(trial, all, out);
  if (matrices_) {
    out.last_sy = kernels_.dot(matrices_[Matrices::LAST_S], job.y, padded(size_));
    out.last_yd = kernels_.dot(matrices_[Matrices::LAST_Y], job.d, padded(size_));
  }
}

void Sweeps::gather_rows(const Trial& trial, const Measured& found, Measures& out) {
  const Index rows = rows_.size();
  const Index missing = most_rows_ - rows;
  const Index side = most_rows_ + 2;
  std::copy(found.gram + triangle(known_rows_), found.gram + triangle(rows),
            gram_.data() + triangle(known_rows_));
  known_rows_ = rows;
  for (std::vector<double>* column : {&out.sg, &out.sy, &out.yd}) column->assign(most_rows_, 0);
  out.gram.assign(side * side, 0);
  const auto put = [&](Index i, Index j, double value) {
    out.gram[i * side + j] = out.gram[j * side + i] = value;
  };
  const Index y = most_rows_;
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
  const bool weighs = trial.use_diagonal != 0 && has_diagonal_;
  put(y, y, weighs ? out.sums.diagonal_yy : out.sums.yy);
  put(y, g, weighs ? out.sums.diagonal_gy : out.sums.gy);
  put(g, g, weighs ? out.sums.diagonal_gg : out.sums.gg);
}

Folded Sweeps::fold(const Fold& fold) {
  if (!matrices_) throw std::runtime_error("the sweeps hold no matrices");
  if (fold.is_first != 0) matrices_.clear();
  double* diagonal = matrices_[Matrices::DIAGONAL];
  const bool weighs = fold.trial.use_diagonal != 0 && diagonal_;
  for (Index i = 0; i < size_; i++) diagonal[i] = weighs ? diagonal_.get(i) : 1;
  Folding job = matrices_.folding();
  job.step = fold.trial.step;
  job.u = fold.u;
  job.v = fold.v;
  job.sy = fold.sy;
  std::optional<nb::gil_scoped_release> released;
  if (size_ * size_ >= 10 * RELEASES_GIL_FROM) released.emplace();
  return kernels_.fold(job);
}

// The second sweep

Vector Sweeps::kept_gradient() { return gradient_.is_shared() ? gradient_.copy() : gradient_; }

void Sweeps::update(const Update& update) {
  require_gradient();
  if (update.turns != 0 && (update.by_s.size() != most_rows_ || update.by_y.size() != most_rows_)) {
    throw nb::value_error("the weights do not fit the storage");
  }
  const bool is_ours = !gradient_.is_shared();
  Best best = next_best(update);  // all memory is found before anything changes
  if (update.turns != 0) {
    turn(update);
  } else if (update.accepted != 0) {
    previous_ = kept_gradient();
    if (d_) write_point(update.weights.step, x_);
  }
  best_ = std::move(best);
  step_ = update.weights.next_step;
  is_aimed_ = update.turns != 0;
  has_gradient_ = false;
  if (gradient_.bytes() > HOLDS_GRADIENT_UP_TO) {
    gradient_ = {};
  } else if (is_ours) {
    hold_if_highest();
  }
}

void Sweeps::hold_if_highest() {
  const auto held = reinterpret_cast<std::uintptr_t>(highest_.data());
  const auto given = reinterpret_cast<std::uintptr_t>(gradient_.data());
  if (given > held || held - given > HEAP_SPAN) highest_ = gradient_;
}

Sweeps::Best Sweeps::next_best(const Update& update) {
  Best best;
  if (update.best_is_trial != 0) {
    best = {{}, kept_gradient(), update.weights.step};
  } else if (update.best_is_iterate != 0 && previous_) {
    best = {x_.copy(), previous_, {}};
  } else if (update.best_is_held != 0) {
    best = best_;
  }
  if (update.accepted != 0) settle(best);
  return best;
}

void Sweeps::settle(Best& best) {
  if (best.step) best.x = point_at(*best.step);
  best.step.reset();
}

void Sweeps::turn(const Update& update) {
  if (!d_) d_ = Vector::filled(size_, type_, 0);
  if (!trial_.is_writable()) trial_ = Vector(size_, type_);
  if (has_diagonal_ && !diagonal_) {
    curvature_ = Vector::filled(size_, diagonal_type_, 1);
    diagonal_ = Vector::filled(size_, diagonal_type_, 1);
  }
  // A gradient that nobody else refers to is taken over. Any other is copied in passing.
  const bool is_copied = gradient_.is_shared();
  Vector kept = !is_copied ? gradient_ : previous_.is_writable() ? previous_ : Vector(size_, type_);

  if (update.in_use >= 0 && update.in_use < static_cast<double>(rows_.size())) {
    drop_rows(rows_.size() - static_cast<Index>(update.in_use));
  }
  const Index missing = most_rows_ - rows_.size();
  if (missing > 0 && spare_rows_.empty()) spare_rows_.push_back({{size_, type_}, {size_, type_}});

  Turning job;
  job.weights = update.weights;
  job.by_s = update.by_s.data() + missing;
  job.by_y = update.by_y.data() + missing;
  job.weights.furthest = furthest();
  job.whole = update.use_matrices != 0 && matrices_ ? matrices_[Matrices::WHOLE] : nullptr;
  if (most_rows_ > 0) {
    const Rows& target = missing > 0 ? spare_rows_.back() : rows_.front();
    job.new_pair = {target.s.data(), target.y.data()};
  }
  job.gradient_copy = is_copied ? kept.data() : nullptr;
  job.trial = trial_.data();
  const Arrays a = arrays();
  in_chunks([&](Index, Index begin, Index end) { kernels_.turn(a, job, begin, end); }, true);

  previous_ = std::move(kept);
  if (is_gram_weighted_) known_rows_ = 0;  // D has changed
  if (most_rows_ == 0) return;
  if (missing == 0) drop_rows(1);
  rows_.push_back(std::move(spare_rows_.back()));
  spare_rows_.pop_back();
  pairs_.push_back(job.new_pair);
}

// The oldest ones. Their memory is kept for later rows.
void Sweeps::drop_rows(Index count) {
  const auto end = rows_.begin() + static_cast<std::ptrdiff_t>(count);
  std::move(rows_.begin(), end, std::back_inserter(spare_rows_));
  rows_.erase(rows_.begin(), end);
  pairs_.clear();
  for (const Rows& rows : rows_) pairs_.push_back({rows.s.data(), rows.y.data()});
  known_rows_ -= std::min(known_rows_, count);
  for (Index row = 0; count > 0 && row < known_rows_; row++) {
    std::copy_n(gram_.data() + triangle(row + count) + count, row + 1,
                gram_.data() + triangle(row));
  }
}

// Rare events and options

void Sweeps::aim(double step) {
  is_aimed_ = is_aimed_ && step == step_;
  step_ = step;
}

void Sweeps::go_to_best() {
  settle(best_);
  if (!best_.x) return;
  x_ = std::exchange(best_.x, {});
  previous_ = std::exchange(best_.gradient, {});
  is_aimed_ = false;
}

template <class Work>
Surveyed Sweeps::surveyed(const Work& work) {
  std::vector<Surveyed> shares(chunks_);
  const Arrays a = arrays();
  in_chunks([&](Index chunk, Index begin, Index end) { work(a, begin, end, shares[chunk]); });
  Surveyed all;
  for (const Surveyed& share : shares) {
    all.gg += share.gg;
    all.largest_x = larger(all.largest_x, share.largest_x);
    all.largest_gx = larger(all.largest_gx, share.largest_gx);
    all.largest_d = larger(all.largest_d, share.largest_d);
  }
  return all;
}

Surveyed Sweeps::restart(double scale, double largest, double inset) {
  settle(best_);
  if (!d_) d_ = Vector(size_, type_);
  inset_ = inset;
  drop_rows(rows_.size());
  is_aimed_ = false;
  return surveyed([&, limit = furthest()](const Arrays& a, Index begin, Index end, Surveyed& out) {
    kernels_.steepest(a, scale, largest, limit, begin, end, out);
  });
}

Surveyed Sweeps::extent() { return surveyed(kernels_.extent); }

}  // namespace xcg
