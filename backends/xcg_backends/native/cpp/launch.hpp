// The one argument of the CUDA kernels: gpu.hpp writes it, and kernels.cu reads it. Like entry.hpp,
// it includes nothing.

constexpr int THREADS = 256;  // of a block
constexpr int TILE = 4;       // stored rows whose sums one thread keeps in its registers

// A vector that is missing counts as zeros, and D as ones. A bound that is one number has a stride
// of 0. Only `row_count` rows are read, so the host may write a longer record than a kernel's.
template <class T, int MaxRows>
struct Launch {
  const T *gradient, *previous, *z, *previous_z, *lower, *upper;
  T *x, *d, *trial, *gradient_copy, *z_copy;
  const void* last_y;
  void *new_s, *new_y, *new_z, *diagonal, *diagonal_weight;
  long long size, lower_stride, upper_stride;
  Weights<T> weights;
  SizeScaling<T> size_scaling;
  T bound_margin, inverse_largest_g;
  int is_diagonal_new;

  // Each block of threads sums one slice of the entries, for one task. `join` adds the slices up.
  double *shares, *totals;
  const void* value;  // f, if it is on the device; it goes after the totals
  int value_bytes, slices, tasks, total_count;
  int maxima;  // so many of the first totals are maxima, and not sums

  int row_count, known_rows;
  // There is no room for three addresses and two weights, and no sweep needs them all. With an
  // operator, the second sweep finds M y in place of y, and reads only `last_y` of Y.
  struct Row {
    const void *s, *y;
    union {
      const void* z;
      struct {
        T s, y;
      } by;
    };
  } rows[MaxRows];
};
