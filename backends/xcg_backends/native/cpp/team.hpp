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

// The caller and its helpers. Each begins with a run of chunks of its own, which stays in its
// cache, and then claims what others have left. So a helper that wakes late, because BLAS spins on
// its core, holds nothing up.
class Team {
 public:
  Team(Index chunks, Index threads)
      : chunks_(chunks), threads_(threads < chunks ? threads : chunks) {}
  Team(const Team&) = delete;
  Team(Team&&) = delete;
  Team& operator=(const Team&) = delete;
  Team& operator=(Team&&) = delete;
  ~Team() { rest(); }

  // Returns once `work` has been called for every chunk. It must not throw. Going backwards, a
  // sweep begins with what the last one left in the cache.
  template <class Work>
  void share(const Work& work, bool backwards) {
    if (threads_ < 2) {
      for (Index chunk = 0; chunk < chunks_; chunk++) work(backwards ? chunks_ - 1 - chunk : chunk);
      return;
    }
    if (!crew_ || crew_->process != process()) hire();
    Crew& crew = *crew_;
    crew.work = std::cref(work);
    crew.backwards = backwards;
    crew.finished = 0;
    for (Index k = 0; k < threads_; k++) crew.runs[k].next = crew.runs[k].begin;
    {
      const std::scoped_lock lock(crew.mutex);
      crew.round++;
    }
    crew.wake.notify_all();
    crew.claim(0);
    while (crew.finished < chunks_) std::this_thread::yield();
  }

  void rest() noexcept {
    if (crew_ && crew_->process != process()) {
      // After a fork the helpers are gone, and their lock may be held for ever.
      [[maybe_unused]] const Crew* abandoned = crew_.release();
    }
    if (!crew_) return;
    {
      const std::scoped_lock lock(crew_->mutex);
      crew_->is_dismissed = true;
      crew_->round++;
    }
    crew_->wake.notify_all();
    for (std::thread& helper : crew_->helpers) helper.join();
    crew_.reset();
  }

 private:
  // Long enough to bridge the decision between two sweeps, but not the user's objective.
  static constexpr std::chrono::microseconds PATIENCE{50};

  struct alignas(64) Run {
    std::atomic<Index> next{0};
    Index begin = 0, end = 0;
  };

  struct Crew {
    long process = 0;
    std::vector<Run> runs;
    std::vector<std::thread> helpers;
    std::function<void(Index)> work;  // these two are read only after a chunk has been claimed
    bool backwards = false;
    std::atomic<Index> finished{0}, round{0};
    std::atomic<bool> is_dismissed{false};
    std::mutex mutex;
    std::condition_variable wake;

    void claim(Index own) {
      for (Index k = 0; k < runs.size(); k++) {
        Run& run = runs[(own + k) % runs.size()];
        for (Index chunk = run.next++; chunk < run.end; chunk = run.next++) {
          work(backwards ? run.begin + run.end - 1 - chunk : chunk);
          finished++;
        }
      }
    }

    void help(Index own) {
      for (Index seen = 0; !is_dismissed; claim(own)) {
        const auto until = std::chrono::steady_clock::now() + PATIENCE;
        while (round == seen && std::chrono::steady_clock::now() < until) std::this_thread::yield();
        if (round == seen) {
          std::unique_lock lock(mutex);
          wake.wait(lock, [&] { return round != seen || is_dismissed; });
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

  void hire() {
    rest();
    crew_ = std::make_unique<Crew>();
    crew_->process = process();
    crew_->runs = std::vector<Run>(threads_);
    for (Index k = 0; k < threads_; k++) {
      crew_->runs[k].begin = chunks_ * k / threads_;
      crew_->runs[k].next = crew_->runs[k].end = chunks_ * (k + 1) / threads_;
    }
    try {
      for (Index k = 1; k < threads_; k++) crew_->helpers.emplace_back(&Crew::help, crew_.get(), k);
    } catch (const std::system_error&) {
      return;  // the system has no thread to spare, so the caller does more itself
    }
  }

  Index chunks_, threads_;
  std::unique_ptr<Crew> crew_;
};

}  // namespace xcg
