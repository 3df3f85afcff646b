// The orthonormal Walsh-Hadamard transform on a GPU. See hadamard.py.
//
// A pass sees the array as (rows, inner), and transforms each run of 2**bits rows. A block takes a
// tile of 32 entries for each thread, up to 32 wide. A thread mixes five bits of the tile's index
// at a time in registers, and shared memory deals the entries out anew between those rounds.
#pragma once

#include <algorithm>
#include <cmath>

#include "runtime/launch.cuh"

namespace jsketch {

constexpr int kLeastTileBits = 10, kMostTileBits = 15;

struct HadamardPass {
  const void* in;
  float* out;
  int64_t rows, inner;
  int tile_bits, width_bits, bits;
  float scale;

  __host__ DEVICE int64_t tiles_across() const { return ceil_div<int64_t>(inner, 1 << width_bits); }
};

// A thread's 32 entries of a tile in one round: those whose indices differ in five bits from `bit`.
struct Round {
  int first, bit;

  DEVICE explicit Round(int bit)
      : first((threadIdx.x >> bit << (bit + 5)) + (threadIdx.x & ((1 << bit) - 1))), bit(bit) {}

  // A gap after every 32 entries keeps a warp's accesses in different banks.
  DEVICE float& in_shared(int k) const {
    const int step = (1 << bit) + (1 << bit) / 32;
    return reinterpret_cast<float*>(shared_memory)[first + first / 32 + k * step];
  }
};

// Where those entries lie in the array, and how many exist. `bit` is at least `width_bits`.
struct Strided {
  int64_t first, step;
  int count;

  DEVICE Strided(const HadamardPass& p, Round round) {
    const uint32_t across = p.tiles_across();
    const int64_t column =
        (int64_t(blockIdx.x % across) << p.width_bits) + (round.first & ((1 << p.width_bits) - 1));
    const int64_t row = (int64_t(blockIdx.x / across) << (p.tile_bits - p.width_bits)) +
                        (round.first >> p.width_bits);
    const int row_bits = round.bit - p.width_bits;
    first = row * p.inner + column;
    step = p.inner << row_bits;
    const bool exists = column < p.inner && row < p.rows;
    count = exists ? lesser<int64_t>(32, ((p.rows - row - 1) >> row_bits) + 1) : 0;
  }
};

template <typename T>
__global__ void __launch_bounds__(1024) hadamard_pass(HadamardPass p) {
  const uint32_t mixed = ((1u << p.bits) - 1) << p.width_bits;
  const Round top(p.tile_bits - 5), bottom(0), middle(5);
  float x[32];

  const Strided from(p, top);
  const T* in = static_cast<const T*>(p.in) + from.first;
  UNROLL for (int k = 0; k < 32; ++k, in += from.step) x[k] = k < from.count ? widen(*in) : 0;
  butterflies(x, mixed >> 10 << 10 >> top.bit);
  UNROLL for (int k = 0; k < 32; ++k) top.in_shared(k) = p.scale * x[k];
  __syncthreads();

  UNROLL for (int k = 0; k < 32; ++k) x[k] = bottom.in_shared(k);
  butterflies(x, mixed);
  UNROLL for (int k = 0; k < 32; ++k) bottom.in_shared(k) = x[k];
  __syncwarp();  // a warp has the same 1024 entries in the last two rounds

  UNROLL for (int k = 0; k < 32; ++k) x[k] = middle.in_shared(k);
  butterflies(x, mixed >> 5);
  const Strided to(p, middle);
  float* out = p.out + to.first;
  UNROLL for (int k = 0; k < 32; ++k, out += to.step) {
    if (k < to.count) *out = x[k];
  }
}

inline int bit_length(int64_t n) { return n ? 64 - __builtin_clzll(n) : 0; }
inline size_t tile_bytes(int bits) { return sizeof(float) * 33 << (bits - 5); }

// Of an array of shape (outer, 2**bits, inner). A pass takes tiles of 2**tile_bits entries, or
// larger ones if that saves a pass. With 64 KB of shared memory, four passes reach 2**36 entries.
template <typename T>
cudaError_t hadamard(const void* in, float* out, int64_t outer, int bits, int64_t inner,
                     int tile_bits, cudaStream_t stream) {
  int shared, most = kMostTileBits;
  CHECKED(most_shared_memory(shared));
  while (tile_bytes(most) > size_t(shared)) --most;
  HadamardPass p = {in, out, outer << bits, inner, 0, 0, 0, float(std::exp2(-0.5 * bits))};
  auto kernel = hadamard_pass<T>;
  do {
    p.width_bits = lesser(5, bit_length(p.inner - 1));
    const int fitting = most - p.width_bits;
    const int later = bits > fitting ? ceil_div(bits - fitting, most - 5) : 0;
    p.bits = std::max(bits - later * (most - 5), lesser(fitting, ceil_div(bits, later + 1)));
    p.tile_bits = std::max(lesser(tile_bits, most), p.width_bits + p.bits);
    const int64_t down = ceil_div<int64_t>(p.rows, 1 << (p.tile_bits - p.width_bits));
    CHECKED(launch(kernel, down * p.tiles_across(), 1 << (p.tile_bits - 5), tile_bytes(p.tile_bits),
                   stream, p));
    bits -= p.bits;
    p = {out, out, p.rows >> p.bits, p.inner << p.bits, 0, 0, 0, 1};
    kernel = hadamard_pass<float>;
  } while (bits);
  return cudaSuccess;
}

}  // namespace jsketch
