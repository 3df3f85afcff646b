// The tiled sketch on a GPU. See layout.py.
//
// Four lanes hold one tile of one vector in registers, so a warp takes eight vectors. It sums the
// tiles of one bin there too, and then adds the bin to its rows. The eight warps of a block lie
// side by side across the panel, and those that are left over take the next bins.
#pragma once

#include "sketching/task.cuh"

namespace jsketch {

constexpr int kTile = 128, kTiledThreads = 256;
constexpr float kTileScale = 0.08838834764831844f;  // 1 / sqrt(128)
constexpr uint32_t kTurnsGroup = 2;                 // after the two of the signs

// Blocks on one core. With two, a thread has 128 registers, and before sm_90 those are too few.
#if __CUDA_ARCH__ >= 900
constexpr int kResident = 2;
#else
constexpr int kResident = 1;
#endif

// A lane's entries of a tile. Entry i is at within(i), counted from the lane's first.
using Entries = float[32];
DEVICE constexpr int within(int i) { return i / 4 * 16 + i % 4; }
DEVICE int lane_first() { return threadIdx.x % 4 * 4; }

// Applies the 128 signs that lane `holder` has drawn.
DEVICE void flip(Entries& x, const Random& drawn, int holder) {
  UNROLL for (int w = 0; w < 4; ++w) {
    const uint32_t word = __shfl_sync(kWholeWarp, drawn.word[w], holder) >> lane_first();
    UNROLL for (int i = 0; i < 8; ++i) x[8 * w + i] = with_sign(x[8 * w + i], word >> within(i));
  }
}

DEVICE void mix(Entries& x) {
  butterflies(x);
  UNROLL for (int half = 1; half < 4; half *= 2) {
    const float own = threadIdx.x & half ? -1 : 1;
    UNROLL for (int i = 0; i < 32; ++i) x[i] = own * x[i] + __shfl_xor_sync(kWholeWarp, x[i], half);
  }
}

// The places of a tile that lie in the data, if it begins at column `first` of `count`.
struct Overlap {
  int begin, length;

  DEVICE Overlap(int first, int count) : begin(first < 0 ? -first : 0) {
    length = lesser(kTile, count - first) - begin;
  }
  DEVICE bool has(int i) const {
    return uint32_t(lane_first() + within(i) - begin) < uint32_t(length);
  }
};

template <typename T>
DEVICE void load_tile(Entries& x, const T* vector, int64_t step, int first, int count) {
  const Overlap overlap(first, count);
  const T* from = vector + (first + lane_first()) * step;
  if (step == 1 && overlap.length == kTile && is_packed(from)) {
    UNROLL for (int i = 0; i < 32; i += 4) {
      const float4 four = load_packed(from + within(i));
      x[i] = four.x, x[i + 1] = four.y, x[i + 2] = four.z, x[i + 3] = four.w;
    }
    return;
  }
  UNROLL for (int i = 0; i < 32; ++i) {
    x[i] = overlap.has(i) ? widen(*from) : 0;
    from += (within(i + 1) - within(i)) * step;
  }
}

DEVICE void store_tile(const Entries& x, float* vector, int64_t step, int first, int count) {
  const Overlap overlap(first, count);
  float* to = vector + (first + lane_first()) * step;
  if (step == 1 && overlap.length == kTile && is_packed(to)) {
    UNROLL for (int i = 0; i < 32; i += 4) {
      *reinterpret_cast<float4*>(to + within(i)) = {x[i], x[i + 1], x[i + 2], x[i + 3]};
    }
    return;
  }
  UNROLL for (int i = 0; i < 32; ++i) {
    if (overlap.has(i)) *to = x[i];
    to += (within(i + 1) - within(i)) * step;
  }
}

// The bins, wound round the t rows. The turn of each lap in this chunk is in shared memory.
struct Winding {
  uint32_t t, bins = 1;
  int chunk_bits = 9;

  DEVICE explicit Winding(uint32_t t) : t(t) {
    if (t > kTile) bins = ceil_div<uint32_t>(t, kTile) | 1;
    for (uint32_t factor = 3; factor * factor <= bins; factor += 2) {
      if (bins % factor == 0) bins += 2, factor = 1;
    }
    while (1u << chunk_bits < 16 * bins) ++chunk_bits;
  }

  DEVICE uint32_t* turns() const { return reinterpret_cast<uint32_t*>(shared_memory); }
  DEVICE uint32_t first_lap(uint32_t bin) const { return bin * kTile / t; }
  DEVICE uint32_t last_lap(uint32_t bin) const { return (lesser(bin + 1, bins) * kTile - 1) / t; }

  DEVICE void go_to(const Seed& seed, uint64_t chunk) const {
    __syncthreads();
    if (threadIdx.x <= last_lap(bins)) {
      turns()[threadIdx.x] =
          threefry(seed, chunk * kTile + threadIdx.x, kTurnsGroup, kTiles).word[0] % t;
    }
    __syncthreads();
  }

  // Calls visit(i, row) for each of a lane's entries of the bin that lies in this lap.
  template <typename Visit>
  DEVICE void each_row(uint32_t bin, uint32_t lap, const Visit& visit) const {
    const uint32_t first = bin * kTile + lane_first() - lap * t, turn = turns()[lap];
    UNROLL for (int i = 0; i < 32; ++i) {
      const uint32_t along = first + within(i), row = along + turn;
      if (along < t) visit(i, row < t ? row : row - t);
    }
  }
};

// Adds the bins from `first_bin` on, one for each layer of warps, to the result. The rows of one
// lap are distinct, so a barrier between laps orders all sums. The very first lap sets every row.
DEVICE void add_bins(const Winding& winding, const Entries& sums, uint32_t first_bin, int layers,
                     uint32_t bin, bool writes, bool first_chunk, float* out, int64_t step) {
  const uint32_t last = winding.last_lap(first_bin + layers - 1);
  ROLLED for (uint32_t lap = winding.first_lap(first_bin); lap <= last; ++lap) {
    __syncthreads();
    if (!writes) continue;
    Entries before = {};
    if (lap || !first_chunk) {
      winding.each_row(bin, lap, [&](int i, uint32_t row) { before[i] = out[row * step]; });
    }
    winding.each_row(
        bin, lap, [&](int i, uint32_t row) { out[row * step] = before[i] + kTileScale * sums[i]; });
  }
}

template <typename T, bool kAdjoint>
__global__ void __launch_bounds__(kTiledThreads, kResident) tiled_kernel(Sketching p) {
  const Task task(p);
  const Item item(p, task.item);
  const Winding winding(item.rows);
  const int layers = kTiledThreads / 4 / p.panel, layer = threadIdx.x / 4 / p.panel;
  // Lanes past the last vector repeat it, since they must take part in the shuffles.
  const int own = threadIdx.x / 4 % p.panel, nth = lesser(own, task.vectors_from(p, 0) - 1);
  const void* in = kAdjoint ? static_cast<const void*>(task.short_input(p, item, nth))
                            : task.long_input<T>(p, item, nth);
  float* const out = kAdjoint ? task.long_output(p, nth) : task.short_output(p, nth);
  const uint64_t start = item.start + task.first_column(p), first_tile = start / kTile;
  const int count = task.columns(p), skipped = start % kTile, chunk_tiles = 1 << winding.chunk_bits;
  const uint32_t bins = winding.bins;

  // A chunk's first tile is at `base`, counted from the part's first.
  const auto tiles = [&] { return ceil_div(skipped + count, kTile); };
  for (int base = -int(first_tile & (chunk_tiles - 1)); base < tiles(); base += chunk_tiles) {
    winding.go_to(*item.seed, (first_tile + base) >> winding.chunk_bits);
    const uint32_t begin = base < 0 ? -base : 0, end = lesser(chunk_tiles, tiles() - base);
    for (uint32_t first_bin = 0; first_bin < bins; first_bin += layers) {
      const uint32_t bin = first_bin + layer;
      uint32_t tile = bin < bins ? begin + (bin + bins - begin % bins) % bins : end;
      Entries sums = {};
      if (kAdjoint && tile < end) {
        ROLLED for (uint32_t lap = winding.first_lap(bin); lap <= winding.last_lap(bin);
                        ++lap) {
          winding.each_row(bin, lap, [&](int i, uint32_t row) {
            sums[i] = kTileScale * static_cast<const float*>(in)[row * p.inner];
          });
        }
      }
      Random drawn = {};  // the two sets of signs of 16 tiles, one set in each lane
      for (int holder = 0; tile < end; tile += bins, holder = (holder + 2) % 32) {
        if (holder == 0) {
          const int lane = threadIdx.x % 32;
          drawn =
              threefry(*item.seed, first_tile + base + tile + lane / 2 * bins, lane % 2, kTiles);
        }
        const int first = (base + int(tile)) * kTile - skipped;
        Entries x;
        if (kAdjoint) {
          UNROLL for (int i = 0; i < 32; ++i) x[i] = sums[i];
        } else {
          load_tile(x, static_cast<const T*>(in), p.inner, first, count);
        }
        flip(x, drawn, holder + kAdjoint);
        mix(x);
        flip(x, drawn, holder + !kAdjoint);
        if (!kAdjoint) {
          UNROLL for (int i = 0; i < 32; ++i) sums[i] += x[i];
        } else if (own == nth) {
          store_tile(x, out, p.inner, first, count);
        }
      }
      if (kAdjoint) continue;
      const bool writes = own == nth && bin < bins;
      add_bins(winding, sums, first_bin, layers, bin, writes, base <= 0, out, p.inner);
    }
  }
  const uint32_t unused = kAdjoint || own != nth ? p.t : item.rows + 4 * layer + threadIdx.x % 4;
  ROLLED for (uint32_t row = unused; row < p.t; row += 4 * layers) out[row * p.inner] = 0;
}

struct Tiled {
  static bool takes(const Sketching& p, bool) { return p.panel >= 8 && p.panel <= 64; }
  static uint32_t units(const Sketching&) { return 1; }
  static int64_t table_bytes(const Sketching&) { return 0; }

  template <typename T, bool kAdjoint = false>
  static cudaError_t forward(const Sketching& p, cudaStream_t stream) {
    const size_t turns = kTile * sizeof(uint32_t);
    return launch(tiled_kernel<T, kAdjoint>, p.blocks(), kTiledThreads, turns, stream, p);
  }

  static cudaError_t adjoint(const Sketching& p, cudaStream_t stream) {
    return forward<float, true>(p, stream);
  }
};

}  // namespace jsketch
