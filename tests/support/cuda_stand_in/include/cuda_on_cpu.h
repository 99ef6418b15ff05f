// Enough of CUDA C to run a kernel on the CPU. Blocks run one after another. The threads of a
// block are fibers that hand over at each barrier, in forward or reverse order: a missing barrier
// shows in one order or the other.
#include <math.h>
#include <ucontext.h>

#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include <cassert>
#include <cstddef>
#include <cstring>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll

struct dim3 {
  unsigned x, y, z;
};
static dim3 threadIdx, blockIdx, blockDim, gridDim;
constexpr int warpSize = 32;

template <class Number>
Number min(Number a, Number b) {
  if constexpr (std::is_floating_point_v<Number>) return fmin(a, b);
  return b < a ? b : a;
}

template <class Number>
Number max(Number a, Number b) {
  if constexpr (std::is_floating_point_v<Number>) return fmax(a, b);
  return a < b ? b : a;
}

// No other thread runs meanwhile.
template <class Number>
Number atomicAdd(Number* sum, Number term) {
  return std::exchange(*sum, *sum + term);
}

namespace stand_in {

enum class State { Ready, AtWarpBarrier, AtBlockBarrier, Finished };

// `swapcontext` calls the system each time, so it only starts a fiber. GCC's own jumps do the rest.
typedef void* Jump[5];

struct Fiber {
  Jump resume;
  State state;
  char stack[32768];
};

static Jump scheduler;
static Fiber fibers[1024];
static void (*kernel_call)();

[[gnu::noipa]] static void jump(Jump to) { __builtin_longjmp(to, 1); }

[[gnu::noipa]] static void hand_over(Jump from, Jump to) {
  if (!__builtin_setjmp(from)) jump(to);
}

static void wait_at(State barrier) {
  fibers[threadIdx.x].state = barrier;
  hand_over(fibers[threadIdx.x].resume, scheduler);
}

// The fiber then runs the kernel for one block after another.
static void start(Fiber& fiber) {
  static ucontext_t starter, context;
  getcontext(&context);
  context.uc_stack = {fiber.stack, 0, sizeof fiber.stack};
  const auto serve = [] {
    if (!__builtin_setjmp(fibers[threadIdx.x].resume)) setcontext(&starter);
    for (;;) kernel_call(), wait_at(State::Finished);
  };
  makecontext(&context, +serve, 0);
  swapcontext(&starter, &context);
}

static bool all_in(State state, unsigned first, unsigned count) {
  for (unsigned k = 0; k < count; k++)
    if (fibers[first + k].state != state) return false;
  return true;
}

// Lets the threads go on if every one of them has reached the barrier.
static bool open(State barrier, unsigned first, unsigned count) {
  if (!all_in(barrier, first, count)) return false;
  for (unsigned k = 0; k < count; k++) fibers[first + k].state = State::Ready;
  return true;
}

static void run_warp(unsigned first, bool reverse) {
  const unsigned count = min<unsigned>(warpSize, blockDim.x - first);
  do {
    for (unsigned lane = 0; lane < count; lane++) {
      threadIdx.x = first + (reverse ? count - 1 - lane : lane);
      Fiber& fiber = fibers[threadIdx.x];
      if (fiber.state == State::Ready) hand_over(scheduler, fiber.resume);
    }
  } while (open(State::AtWarpBarrier, first, count));
}

// False if some threads wait at a barrier that the others never reach.
static bool run_block(bool reverse) {
  for (threadIdx.x = 0; threadIdx.x < blockDim.x; threadIdx.x++) {
    Fiber& fiber = fibers[threadIdx.x];
    if (fiber.state != State::Finished) start(fiber);  // it is new, or stuck at a barrier
    fiber.state = State::Ready;
  }
  const unsigned warps = (blockDim.x + warpSize - 1) / warpSize;
  do {
    for (unsigned warp = 0; warp < warps; warp++)
      run_warp(warpSize * (reverse ? warps - 1 - warp : warp), reverse);
  } while (open(State::AtBlockBarrier, 0, blockDim.x));
  return all_in(State::Finished, 0, blockDim.x);
}

template <class... Parameters, size_t... Index>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Index...>) {
  kernel(*static_cast<Parameters*>(arguments[Index])...);
}

// CuPy compiles with -ftz=true. Here float64 is flushed as well.
struct FlushingToZero {
#ifdef __SSE__
  const unsigned old = _mm_getcsr();
  FlushingToZero() { _mm_setcsr(old | 0x8040); }
  ~FlushingToZero() { _mm_setcsr(old); }
#endif
};

// The first bytes of the first argument, where xcg's kernels have their pointers.
template <class First, class... Others>
static int leading_bytes(void (*)(First, Others...)) {
  return min<int>(sizeof(First), 96);
}

// Static, or the loader would share its variables between the libraries of different kernels.
template <class... Parameters>
static bool launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads,
                   void** arguments, bool has_barriers, bool reverse) {
  const FlushingToZero flushing;
  gridDim = {blocks, 1, 1};
  blockDim = {threads, 1, 1};
  static void (*current_kernel)(Parameters...);
  static void** current_arguments;
  current_kernel = kernel;
  current_arguments = arguments;
  kernel_call = [] {
    call(current_kernel, current_arguments, std::index_sequence_for<Parameters...>{});
  };
  for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
    if (!has_barriers)
      for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) kernel_call();
    else if (!run_block(reverse))
      return false;
  }
  return true;
}

}  // namespace stand_in

static void __syncthreads() { stand_in::wait_at(stand_in::State::AtBlockBarrier); }

template <class Value>
static Value __shfl_down_sync(unsigned lanes, Value value, unsigned offset) {
  assert(lanes == 0xffffffffu);
  static Value offered[1024];
  const unsigned thread = threadIdx.x;
  offered[thread] = value;
  stand_in::wait_at(stand_in::State::AtWarpBarrier);
  if (thread % warpSize + offset < warpSize) value = offered[thread + offset];
  stand_in::wait_at(stand_in::State::AtWarpBarrier);
  return value;
}
