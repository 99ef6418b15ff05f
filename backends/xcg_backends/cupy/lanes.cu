// A batch's tape on a GPU, with a thread for each member.
#define XCG_INLINE __device__ __forceinline__
#include "operations.hpp"
// operations.hpp must come first.
#include "block.hpp"

// `lanes.py` writes the same fields.
struct Launch {
  Replay replay;
  double* scratch;               // the registers of every thread
  unsigned long long* finished;  // a running count, or null if this is no pass
  long long first_trial_row, id_row;
  const long long* places;  // if given, only these members run
};

XCG_INLINE double* state_of(double* first, long long rows, long long place) {
  return first + place / MEMBERS * MEMBERS * rows + place % MEMBERS;
}

extern "C" __global__ void replay(const Launch launch) {
  const Replay job = launch.replay;
  const long long thread = static_cast<long long>(blockIdx.x) * blockDim.x + threadIdx.x;
  const long long lane = thread % MEMBERS;
  double* registers = launch.scratch + (thread - lane) * job.registers + lane;
  for (long long turn = thread; turn < job.count; turn += gridDim.x * blockDim.x) {
    double* state = state_of(job.state, job.state_rows, launch.places ? launch.places[turn] : turn);
    const long long row = launch.places ? (long long)state[launch.id_row * MEMBERS] : turn;
    BlockInterpreter<1> run{job, registers, state, row, 1, nullptr};
    if (launch.finished != nullptr && state[0] != 0) {  // a finished member repeats its last point
      for (long long k = 0; k < job.tables[2].columns; k++)
        run.set(0, k, state[(launch.first_trial_row + k) * MEMBERS]);
      continue;
    }
    run.run(0, job.step_count);
    if (launch.finished != nullptr && state[0] != 0) atomicAdd(launch.finished, 1ULL);
  }
}

// `places` holds where `count` members go, and then where they come from.
struct Move {
  double* state;
  long long rows, count;
  const long long* places;
};

extern "C" __global__ void move(const Move job) {
  const long long thread = static_cast<long long>(blockIdx.x) * blockDim.x + threadIdx.x;
  for (long long k = thread; k < job.count; k += gridDim.x * blockDim.x) {
    double* to = state_of(job.state, job.rows, job.places[k]);
    const double* from = state_of(job.state, job.rows, job.places[job.count + k]);
    for (long long row = 0; row < job.rows; row++) to[row * MEMBERS] = from[row * MEMBERS];
  }
}
