// Vectors of the width that this build targets, and helpers for splitting work.
#pragma once

#include <string.h>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "abi.h"

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")

namespace jsketch {
namespace {

#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX2__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;  // SSE2 and NEON
#endif

// Aligned to one element only, so any pointer into a buffer can be read as a vector.
template <typename T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T)), aligned(sizeof(T)), may_alias));
};
template <typename T>
constexpr int kLanes = kBytes / sizeof(T);
template <typename T, int N = kLanes<T>>
using Vec = typename VectorOf<T, N>::type;

template <int Bytes>
struct UnsignedOf {
  using type = uint32_t;
};
template <>
struct UnsignedOf<8> {
  using type = uint64_t;
};
template <typename T>
using Bits = typename UnsignedOf<sizeof(T)>::type;

// A cache line, in vectors and in entries.
constexpr int kLineVectors = 64 / kBytes;
template <typename T>
constexpr int kLine = 64 / sizeof(T);

constexpr int64_t kChunk = 256;  // columns or sparse entries that are handled at a time

using Words = Vec<uint32_t>;
constexpr int kWords = kLanes<uint32_t>;

INLINE int64_t min(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t max(int64_t a, int64_t b) { return a > b ? a : b; }
INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
INLINE int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

// Not memcpy, which GCC turns into two halves through the stack for AVX2. The loads' result types
// are deduced, or Clang would form a vector of each type that half.h has an overload for.
template <typename T>
INLINE auto load(const T* from) {
  return *reinterpret_cast<const Vec<T>*>(from);
}

template <typename T>
INLINE void store(T* to, Vec<T> v) {
  *reinterpret_cast<Vec<T>*>(to) = v;
}

template <typename T>
INLINE Vec<T> iota() {
  Vec<T> v = {};
  UNROLL for (int i = 0; i < kLanes<T>; ++i)
    v[i] = i;
  return v;
}

// The first `count` lanes; the others read as zero.
template <typename T>
INLINE auto load(const T* from, int64_t count) {
  if (count >= kLanes<T>) return load(from);
#if defined(__AVX512F__)
  return (Vec<T>)_mm512_maskz_loadu_epi32((1 << max(0, count) * sizeof(T) / 4) - 1, from);
#elif defined(__AVX2__)
  const auto wanted = iota<int32_t>() < int32_t(max(0, count) * sizeof(T) / 4);
  return (Vec<T>)_mm256_maskload_epi32(reinterpret_cast<const int*>(from), (__m256i)wanted);
#else
  Vec<T> v = {};
  for (int64_t i = 0; i < count; ++i) v[i] = from[i];
  return v;
#endif
}

template <typename T>
INLINE void store(T* to, Vec<T> v, int64_t count) {
  if (count >= kLanes<T>) return store(to, v);
#if defined(__AVX512F__)
  _mm512_mask_storeu_epi32(to, (1 << max(0, count) * sizeof(T) / 4) - 1, (__m512i)v);
#else
  for (int64_t i = 0; i < count; ++i) to[i] = v[i];
#endif
}

// As many floats as a vector has doubles.
INLINE Vec<double> load_double(const float* from) {
#if defined(__AVX512F__)
  return _mm512_maskz_cvtps_pd(0xFF, _mm256_loadu_ps(from));
#elif defined(__AVX2__)
  return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
  return Vec<double>{from[0], from[1]};
#endif
}

INLINE Vec<double> load_double(const double* from) { return load(from); }

// The sum of the lanes, by halves.
template <typename T, int N = kLanes<T>>
INLINE T total(Vec<T, N> v) {
  if constexpr (N == 2) {
    return v[0] + v[1];
  } else {
    Vec<T, N / 2> low, high;
    UNROLL for (int i = 0; i < N / 2; ++i)
      low[i] = v[i], high[i] = v[N / 2 + i];
    return total<T, N / 2>(low + high);
  }
}

// Negates the lanes whose lowest bit is set.
template <typename T>
INLINE Vec<T> flip(Vec<T> v, Vec<Bits<T>> bits) {
  return (Vec<T>)((Vec<Bits<T>>)v ^ (bits << (8 * sizeof(T) - 1)));
}

template <int... I>
struct Indices {};
template <int N, int... I>
struct MakeIndices : MakeIndices<N - 1, N - 1, I...> {};
template <int... I>
struct MakeIndices<0, I...> : Indices<I...> {};

// Lane i of the result is lane Rule::at(i) of the concatenation of a and b.
template <typename T, typename Rule, int... I>
INLINE Vec<T> shuffle(Vec<T> a, Vec<T> b, Indices<I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Rule::at(I)...);
#else
  return __builtin_shuffle(a, b, Vec<Bits<T>>{Bits<T>(Rule::at(I))...});
#endif
}

// Interleaves one half of each 16-byte block of a with that of b.
template <int Lanes, int Block, int Half>
struct Zip {
  static constexpr int at(int i) {
    return (i % 2) * Lanes + i / Block * Block + Half * Block / 2 + i % Block / 2;
  }
};

// Takes every other run of `Run` lanes from a and from b in turn.
template <int Lanes, int Run, int Half>
struct Swap {
  static constexpr int at(int i) { return (i & Run ? Lanes : 0) + (i & ~Run) + Half * Run; }
};

template <typename T, int Run>
INLINE void swap_runs(Vec<T>* tile) {
  constexpr int L = kLanes<T>;
  if constexpr (Run < L) {
    UNROLL for (int i = 0; i < L; ++i) {
      if (i & Run) continue;
      const Vec<T> a = tile[i], b = tile[i + Run];
      tile[i] = shuffle<T, Swap<L, Run, 0>>(a, b, MakeIndices<L>{});
      tile[i + Run] = shuffle<T, Swap<L, Run, 1>>(a, b, MakeIndices<L>{});
    }
    swap_runs<T, 2 * Run>(tile);
  }
}

// Transposes a square tile held in registers: first within 16-byte blocks, then the blocks.
// Each of those shuffles is one instruction, where a zip of whole AVX2 vectors takes three.
template <typename T>
INLINE void transpose(Vec<T>* tile) {
  constexpr int L = kLanes<T>, B = 16 / sizeof(T);
  UNROLL for (int step = 1; step < B; step *= 2) {
    Vec<T> next[L];
    UNROLL for (int i = 0; i < L; i += 2) {
      const int from = i / B * B + i % B / 2;
      next[i] = shuffle<T, Zip<L, B, 0>>(tile[from], tile[from + B / 2], MakeIndices<L>{});
      next[i + 1] = shuffle<T, Zip<L, B, 1>>(tile[from], tile[from + B / 2], MakeIndices<L>{});
    }
    UNROLL for (int i = 0; i < L; ++i)
      tile[i] = next[i];
  }
  swap_runs<T, B>(tile);
}

// y += a * x
template <typename T>
INLINE void axpy(T* y, T a, const T* x, int64_t count) {
  int64_t i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) store(y + i, load(y + i) + a * load(x + i));
  for (; i < count; ++i) y[i] += a * x[i];
}

template <typename T>
INLINE T dot(const T* x, const T* y, int64_t count) {
  constexpr int L = kLanes<T>;
  Vec<T> sum = {}, more[3] = {};  // independent sums hide the latency of an addition
  int64_t i = 0;
  for (; i + 4 * L <= count; i += 4 * L) {
    sum += load(x + i) * load(y + i);
    UNROLL for (int k = 1; k < 4; ++k)
      more[k - 1] += load(x + i + k * L) * load(y + i + k * L);
  }
  for (; i < count; i += L) sum += load(x + i, count - i) * load(y + i, count - i);
  return total<T>(sum + (more[0] + (more[1] + more[2])));
}

template <typename T>
constexpr double kEpsilon = sizeof(T) == 4 ? 0x1p-23 : 0x1p-52;

// The largest power of two that is no larger, or 1 for zero.
INLINE double magnitude(double x) {
  const uint64_t bits = __builtin_bit_cast(uint64_t, x) >> 52 << 52;
  return bits ? __builtin_bit_cast(double, bits) : 1;
}

template <typename Body>
void parallel(Pool& pool, int64_t tasks, size_t scratch_bytes, const Body& body) {
  auto call = [](const void* closure, int64_t task, void* scratch) {
    (*static_cast<const Body*>(closure))(task, scratch);
  };
  pool.run(&pool, tasks, scratch_bytes, call, &body);
}

// Runs body(shared) once, with a buffer that the tasks it starts may share.
template <typename Body>
void with_buffer(Pool& pool, size_t bytes, const Body& body) {
  parallel(pool, 1, bytes, [&](int64_t, void* shared) { body(shared); });
}

constexpr int64_t kPartEntries = 1 << 23;  // the most that all pieces' results may hold

// How many pieces to cut a long axis into when there is little other work to share, for a
// result of `size` entries. The count comes from the shapes and never from the
// threads, and pieces are added in order, so the rounding is always the same.
INLINE int64_t count_parts(int64_t other_tasks, int64_t d, int64_t t, int64_t size) {
  int64_t worthwhile = min((d + 8 * t) / (16 * t), d / 8192), affordable = kPartEntries / size;
  return max(1, min(16 / other_tasks, min(worthwhile, affordable)));
}

// Calls body(into), where into(part) is the place for that piece's result, then adds them up.
template <typename T, typename Body>
void sum_parts(Pool& pool, T* out, int64_t size, int64_t parts, const Body& body) {
  with_buffer(pool, (parts - 1) * size * sizeof(T), [&](void* shared) {
    T* rest = static_cast<T*>(shared);
    body([=](int64_t part) { return part == 0 ? out : rest + (part - 1) * size; });
    constexpr int64_t kPiece = 1 << 15;
    parallel(pool, parts > 1 ? ceil_div(size, kPiece) : 0, 0, [&](int64_t piece, void*) {
      const int64_t at = piece * kPiece, count = min(kPiece, size - at);
      for (int64_t part = 1; part < parts; ++part) {
        axpy(out + at, T(1), rest + (part - 1) * size + at, count);
      }
    });
  });
}

}  // namespace
}  // namespace jsketch
