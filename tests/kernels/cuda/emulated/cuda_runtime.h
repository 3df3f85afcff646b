// Stands in for CUDA's header, so that a C++ compiler builds the kernels for the CPU.
#pragma once

#include <sanitizer/asan_interface.h>

#include <cmath>
#include <cstring>
#include <map>

#include "fibres.h"

#define __host__
#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)

struct alignas(16) float4 {
  float x, y, z, w;
};
struct alignas(16) uint4 {
  uint32_t x, y, z, w;
};

// emulator.py sets it.
struct Card {
  int backwards, shared_bytes, last_blocks, planted_fault;
};
extern __attribute__((visibility("default"))) Card card;

constexpr int kMostSharedBytes = 227 << 10, kSharedWithoutAsking = 48 << 10;
inline float4 shared_memory[kMostSharedBytes / sizeof(float4) + 4096];

inline uint32_t __float_as_uint(float x) { return __builtin_bit_cast(uint32_t, x); }
inline float __uint_as_float(uint32_t x) { return __builtin_bit_cast(float, x); }
inline int __clz(uint32_t x) { return x ? __builtin_clz(x) : 32; }
inline int __popcll(uint64_t x) { return __builtin_popcountll(x); }
inline uint32_t __umulhi(uint32_t a, uint32_t b) { return uint64_t(a) * b >> 32; }
inline uint32_t __funnelshift_l(uint32_t low, uint32_t high, uint32_t by) {
  return (uint64_t(high) << 32 | low) << by % 32 >> 32;
}

// The kernels always name the whole warp.
#define AT_LINE int line = __builtin_LINE()
inline void __syncthreads(AT_LINE) { fibres::wait_at(line); }
inline void __syncwarp(AT_LINE) { fibres::exchange(0, line); }
inline uint32_t __shfl_sync(uint32_t, uint32_t x, int lane, AT_LINE) {
  return fibres::exchange(x, line)[lane & 31];
}
inline float __shfl_xor_sync(uint32_t, float x, int bits, AT_LINE) {
  const int lane = (threadIdx.x ^ bits) & 31;
  return __uint_as_float(fibres::exchange(__float_as_uint(x), line)[lane]);
}
inline uint32_t __match_any_sync(uint32_t, int x, AT_LINE) {
  const uint32_t* values = fibres::exchange(x, line);
  uint32_t peers = 0;
  for (int lane = 0; lane < 32; ++lane) peers |= uint32_t(values[lane] == uint32_t(x)) << lane;
  return peers;
}

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration, kTooMuchShared, kDivergent };
enum { cudaDevAttrMaxSharedMemoryPerBlockOptin, cudaFuncAttributeMaxDynamicSharedMemorySize };
using cudaStream_t = struct Stream_*;

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  size_t dynamicSmemBytes;
  cudaStream_t stream;
};

inline const char* cudaGetErrorString(cudaError_t error) {
  const char* const messages[] = {"no error", "invalid configuration", "too much shared memory",
                                  "threads waited in different places"};
  return messages[error];
}

inline cudaError_t cudaGetDevice(int* device) { return *device = 0, cudaSuccess; }
inline cudaError_t cudaDeviceGetAttribute(int* value, int, int) {
  return *value = card.shared_bytes, cudaSuccess;
}

inline std::map<void*, size_t> shared_bytes_granted;
inline uint32_t thread_bound;  // a kernel's __launch_bounds__, in the build that checks those

template <typename Kernel>
cudaError_t cudaFuncSetAttribute(Kernel kernel, int, int bytes) {
  if (bytes > card.shared_bytes) return kTooMuchShared;
  return shared_bytes_granted[(void*)kernel] = bytes, cudaSuccess;
}

template <typename Problem>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Problem),
                               const Problem& problem) {
  static_assert(sizeof(Problem) <= 4096);
  const uint32_t blocks = config->gridDim.x, threads = config->blockDim.x;
  const size_t shared = config->dynamicSmemBytes;
  if (!blocks || blocks > INT32_MAX || !threads || threads > fibres::kMostThreads || threads % 32) {
    return cudaErrorInvalidConfiguration;
  }
  if (shared > kSharedWithoutAsking && shared > shared_bytes_granted[(void*)kernel]) {
    return kTooMuchShared;
  }
  ASAN_POISON_MEMORY_REGION(shared_memory, sizeof(shared_memory));
  ASAN_UNPOISON_MEMORY_REGION(shared_memory, shared);
  fibres::body = [&] { kernel(problem); };
  blockDim = threads, thread_bound = fibres::kMostThreads;
  const uint32_t run = card.last_blocks ? std::min<uint32_t>(blocks, card.last_blocks) : blocks;
  for (uint32_t i = 0; i < run; ++i) {
    blockIdx = card.backwards ? blocks - 1 - i : blocks - run + i;
    std::memset(shared_memory, 0xFF, shared);  // NaN
    if (!fibres::run_block(threads, card.backwards)) return kDivergent;
    if (threads > thread_bound) return cudaErrorInvalidConfiguration;
  }
  return cudaSuccess;
}
