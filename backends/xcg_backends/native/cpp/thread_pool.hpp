// Threads that share the chunks of a sweep.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#ifndef _WIN32
#include <unistd.h>
#endif

#include "kernels.hpp"

namespace xcg {

// The calling thread and its workers. Each begins with a range of chunks of its own, which stays in
// its cache, and then claims what others have left. So a worker that wakes late, because BLAS spins
// on its core, holds nothing up.
class ThreadPool {
 public:
  explicit ThreadPool(Index threads) : threads_(threads) {}
  ~ThreadPool() { stop(); }

  // Calls `work(chunk, thread)` for every chunk, and waits. The work must not throw. Going
  // backwards, a sweep begins with what the last one left in the cache.
  template <class Work>
  void share(Index chunks, const Work& work, bool backwards = false) {
    if (threads_ < 2 || chunks < 2) {
      for (Index chunk = 0; chunk < chunks; chunk++)
        work(backwards ? chunks - 1 - chunk : chunk, 0);
      return;
    }
    if (!pool_ || pool_->process != process()) start();
    Pool& pool = *pool_;
    pool.work = std::cref(work);
    pool.backwards = backwards;
    pool.chunks = chunks;
    pool.finished = 0;
    for (Index k = 0; k < threads_; k++) {
      pool.ranges[k].left = static_cast<std::ptrdiff_t>(pool.begin(k + 1) - pool.begin(k));
    }
    {
      const std::scoped_lock lock(pool.mutex);
      pool.round++;
    }
    pool.wake.notify_all();
    pool.claim_chunks(0);
    while (pool.finished < chunks) std::this_thread::yield();
  }

  // Ends the workers. The next `share` starts new ones.
  void stop() noexcept {
    if (pool_ && pool_->process != process()) {
      // After a fork the workers are gone, and their lock may be held for ever.
      [[maybe_unused]] const Pool* abandoned = pool_.release();
    }
    if (!pool_) return;
    {
      const std::scoped_lock lock(pool_->mutex);
      pool_->is_stopping = true;
      pool_->round++;
    }
    pool_->wake.notify_all();
    for (std::thread& worker : pool_->workers) worker.join();
    pool_.reset();
  }

  [[nodiscard]] Index threads() const { return threads_; }

 private:
  // Long enough to bridge the decision between two sweeps, but not the user's objective.
  static constexpr std::chrono::microseconds SPIN_TIME{50};

  struct alignas(64) Unclaimed {
    std::atomic<std::ptrdiff_t> left{0};
  };

  struct Pool {
    long process = 0;
    std::vector<Unclaimed> ranges;
    std::vector<std::thread> workers;
    // A worker reads these three only after it has claimed a chunk.
    std::function<void(Index, Index)> work;
    bool backwards = false;
    Index chunks = 0;
    std::atomic<Index> finished{0}, round{0};
    std::atomic<bool> is_stopping{false};
    std::mutex mutex;
    std::condition_variable wake;

    [[nodiscard]] Index begin(Index range) const { return chunks * range / ranges.size(); }

    void claim_chunks(Index own) {
      for (Index k = 0; k < ranges.size(); k++) {
        const Index range = (own + k) % ranges.size();
        for (auto left = ranges[range].left--; left > 0; left = ranges[range].left--) {
          work(backwards ? begin(range) + left - 1 : begin(range + 1) - left, own);
          finished++;
        }
      }
    }

    void serve(Index own) {
      for (Index seen = 0; !is_stopping; claim_chunks(own)) {
        const auto until = std::chrono::steady_clock::now() + SPIN_TIME;
        while (round == seen && std::chrono::steady_clock::now() < until) {
          // Yielding would give the core to a spinning BLAS thread for a whole time slice.
        }
        if (round == seen) {
          std::unique_lock lock(mutex);
          wake.wait(lock, [&] { return round != seen || is_stopping; });
        }
        seen = round;
      }
    }
  };

  static long process() {
#ifdef _WIN32
    return 0;
#else
    return getpid();
#endif
  }

  void start() {
    stop();
    pool_ = std::make_unique<Pool>();
    pool_->process = process();
    pool_->ranges = std::vector<Unclaimed>(threads_);
    try {
      for (Index k = 1; k < threads_; k++)
        pool_->workers.emplace_back(&Pool::serve, pool_.get(), k);
    } catch (const std::system_error&) {
      return;  // the system has no thread to spare, so the caller does more itself
    }
  }

  Index threads_;
  std::unique_ptr<Pool> pool_;
};

}  // namespace xcg
