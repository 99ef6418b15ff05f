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
  long long first_trial_row;
};

extern "C" __global__ void replay(const Launch launch) {
  const Replay job = launch.replay;
  const long long thread = static_cast<long long>(blockIdx.x) * blockDim.x + threadIdx.x;
  const long long lane = thread % MEMBERS;
  double* registers = launch.scratch + (thread - lane) * job.registers + lane;
  for (long long member = thread; member < job.count; member += gridDim.x * blockDim.x) {
    double* state = job.state + (member - lane) * job.state_rows + lane;
    BlockInterpreter<1> run{job, registers, state, member, 1, nullptr};
    if (launch.finished != nullptr && state[0] != 0) {  // it only offers its last point again
      for (long long k = 0; k < job.tables[2].columns; k++)
        run.set(0, k, state[(launch.first_trial_row + k) * MEMBERS]);
      continue;
    }
    run.run(0, job.step_count);
    if (launch.finished != nullptr && state[0] != 0) atomicAdd(launch.finished, 1ULL);
  }
}
