// What every CUDA kernel shares: element types, shared memory and checked launches.
#pragma once

#include <cuda_fp16.h>
#include <cuda_runtime.h>

#include <cstdint>

#define DEVICE __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define CHECKED(call) \
  if (cudaError_t status = (call); status != cudaSuccess) return status

extern __shared__ float4 shared_memory[];

namespace jsketch {

constexpr uint32_t kWholeWarp = 0xFFFFFFFF;

struct BFloat16 {
  uint16_t bits;
};

DEVICE float widen(float x) { return x; }
DEVICE float widen(__half x) { return __half2float(x); }
DEVICE float widen(BFloat16 x) { return __uint_as_float(uint32_t(x.bits) << 16); }

DEVICE float4 operator+(float4 a, float4 b) { return {a.x + b.x, a.y + b.y, a.z + b.z, a.w + b.w}; }
DEVICE float4 operator-(float4 a, float4 b) { return {a.x - b.x, a.y - b.y, a.z - b.z, a.w - b.w}; }
DEVICE float4 operator*(float a, float4 b) { return {a * b.x, a * b.y, a * b.z, a * b.w}; }

// Four neighbours, which one instruction moves.
template <typename T>
struct alignas(4 * sizeof(T)) Packed {
  T entry[4];
};

template <typename T>
DEVICE bool is_packed(const T* address) {
  return reinterpret_cast<uintptr_t>(address) % sizeof(Packed<T>) == 0;
}

template <typename T>
DEVICE float4 load_packed(const T* address) {
  const Packed<T> x = *reinterpret_cast<const Packed<T>*>(address);
  return {widen(x.entry[0]), widen(x.entry[1]), widen(x.entry[2]), widen(x.entry[3])};
}

// threadIdx.x, in a form that keeps the compiler from moving what is computed from it out of a
// loop. It would otherwise hold dozens of addresses in registers, and spill.
DEVICE uint32_t thread_anew() {
  uint32_t thread = threadIdx.x;
#ifdef __CUDA_ARCH__
  asm volatile("mov.u32 %0, %%tid.x;" : "=r"(thread));
#endif
  return thread;
}

// nvcc 13.5 refuses an intrinsic in a constructor's list of initialisers.
DEVICE int highest_bit(uint32_t x) { return 31 - __clz(x); }

// x, negated if the lowest bit of `word` is set.
DEVICE float with_sign(float x, uint32_t word) {
  return __uint_as_float(__float_as_uint(x) ^ word << 31);
}

template <typename T>
__host__ DEVICE T ceil_div(T a, T b) {
  return (a + b - 1) / b;
}

template <typename T>
__host__ DEVICE T lesser(T a, T b) {
  return a < b ? a : b;
}

// The unnormalised Hadamard transform, on those bits of the index that are set in `bits`.
template <typename T, int N>
DEVICE void butterflies(T (&x)[N], uint32_t bits = N - 1) {
  UNROLL for (int half = 1; half < N; half *= 2) {
    if (!(bits & half)) continue;
    UNROLL for (int i = 0; i < N; ++i) {
      if (i & half) continue;
      const T sum = x[i] + x[i + half];
      x[i + half] = x[i] - x[i + half];
      x[i] = sum;
    }
  }
}

inline cudaError_t most_shared_memory(int& bytes) {
  int device;
  CHECKED(cudaGetDevice(&device));
  return cudaDeviceGetAttribute(&bytes, cudaDevAttrMaxSharedMemoryPerBlockOptin, device);
}

template <typename Problem>
cudaError_t launch(void (*kernel)(Problem), int64_t blocks, int threads, size_t shared_bytes,
                   cudaStream_t stream, const Problem& problem) {
  if (blocks > INT32_MAX) return cudaErrorInvalidConfiguration;
  if (shared_bytes > 48 << 10) {
    // Always the card's limit, so that two host threads cannot lower it for each other.
    int most;
    CHECKED(most_shared_memory(most));
    CHECKED(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, most));
  }
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(uint32_t(blocks));
  config.blockDim = dim3(threads);
  config.dynamicSmemBytes = shared_bytes;
  config.stream = stream;
  return cudaLaunchKernelEx(&config, kernel, problem);
}

}  // namespace jsketch
