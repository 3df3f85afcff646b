// Runs one block of threads on the CPU. Each thread is a fibre, which yields where it must wait.
//
// A warp runs all the way to the block's next barrier before another starts, and a lane to the
// warp's next exchange. So a missing barrier shows in one order or the other.
#pragma once

#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <functional>

struct dim3 {
  uint32_t x, y, z;
  constexpr dim3(uint32_t x = 1, uint32_t y = 1, uint32_t z = 1) : x(x), y(y), z(z) {}
};

inline dim3 threadIdx, blockIdx, blockDim;

namespace fibres {

constexpr int kMostThreads = 1024, kWarp = 32, kStackBytes = 128 << 10;

// Where a thread waits: the line of its call, negated for a call that concerns only its warp.
constexpr int kFinished = 0;

using Context = void* [5];
inline Context scheduler, contexts[kMostThreads];
inline int waits_at[kMostThreads], started = 0;
inline uint32_t offered[kWarp], exchanged[kWarp];
inline std::function<void()> body;

// Unlike swapcontext, these make no system call.
#define SWITCHING __attribute__((noinline, no_sanitize("address", "undefined"))) inline
SWITCHING void jump(Context to) { __builtin_longjmp(to, 1); }
SWITCHING void swap(Context from, Context to) {
  if (!__builtin_setjmp(from)) jump(to);
}

inline void wait_at(int place) {
  waits_at[threadIdx.x] = place;
  swap(contexts[threadIdx.x], scheduler);
}

// The values that the lanes of this warp offer.
inline const uint32_t* exchange(uint32_t value, int line) {
  offered[threadIdx.x % kWarp] = value;
  wait_at(-line);
  return exchanged;
}

inline void serve() {
  for (;; body()) wait_at(kFinished);
}

SWITCHING void start(int thread) {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack = {};
  context.uc_stack.ss_sp = std::malloc(kStackBytes), context.uc_stack.ss_size = kStackBytes;
  makecontext(&context, serve, 0);
  threadIdx.x = thread;
  if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

// To the block's next barrier. False if only some of the lanes came to an exchange.
inline bool run_warp(int first, bool backwards) {
  int* const places = waits_at + first;
  for (;;) {
    for (int i = 0; i < kWarp; ++i) {
      threadIdx.x = first + (backwards ? kWarp - 1 - i : i);
      if (waits_at[threadIdx.x] != kFinished) swap(scheduler, contexts[threadIdx.x]);
    }
    const int place = *std::min_element(places, places + kWarp);
    if (place >= 0) return true;
    if (std::count(places, places + kWarp, place) < kWarp) return false;
    std::copy_n(offered, kWarp, exchanged);
  }
}

// False if threads waited for each other in different places. `threads` is a number of whole warps.
inline bool run_block(int threads, bool backwards) {
  while (started < threads) start(started++);
  std::fill_n(waits_at, threads, 1);
  for (int barrier = 1; barrier != kFinished;) {
    bool together = true;
    for (int i = 0; i < threads; i += kWarp) {
      together &= run_warp(backwards ? threads - kWarp - i : i, backwards);
    }
    barrier = *std::max_element(waits_at, waits_at + threads);
    const auto agrees = [&](int place) { return place == barrier || place == kFinished; };
    if (!together || !std::all_of(waits_at, waits_at + threads, agrees)) {
      started = 0;  // those fibres are stuck in the kernel
      return false;
    }
  }
  return true;
}

}  // namespace fibres
