// Where the tiles of a tiled sketch lie, and their signs. See layout.py.
#pragma once

#include "sketching/hadamard.h"
#include "sketching/threefry.h"

namespace jsketch {
namespace {

constexpr int64_t kTileLength = 128;
constexpr double kTileScale = 0.08838834764831844055;  // 1 / sqrt(128)
enum TileGroup : uint32_t { kBefore, kAfter, kTurns };

struct TileSigns {
  uint32_t before[4], after[4];
};

// The signs of the tiles at base + offsets.
INLINE void fill_tile_signs(const Seed& seed, uint64_t base, Words offsets, TileSigns* to) {
  const Random before = words_at(seed, base, offsets, kBefore, kTiles);
  const Random after = words_at(seed, base, offsets, kAfter, kTiles);
  UNROLL for (int i = 0; i < kWords; ++i) {
    UNROLL for (int w = 0; w < 4; ++w)
      to[i].before[w] = before.word[w][i], to[i].after[w] = after.word[w][i];
  }
}

struct TileLayout {
  Seed seed;
  uint32_t t, bins = 1;
  int chunk_bits = 9;

  explicit TileLayout(const Seed& seed) : seed(seed), t(seed.rows) {
    if (t > kTileLength) bins = ceil_div(t, kTileLength) | 1;
    for (uint32_t factor = 3; factor * factor <= bins; factor += 2) {
      if (bins % factor == 0) bins += 2, factor = 1;
    }
    while ((int64_t(1) << chunk_bits) < 16 * int64_t(bins)) ++chunk_bits;
  }

  uint32_t bin(uint64_t tile) const { return uint32_t(tile & ((1u << chunk_bits) - 1)) % bins; }
};

// How the bins of one chunk are wound round the rows.
struct Winding {
  const TileLayout& layout;
  uint64_t chunk = ~uint64_t(0);
  uint32_t turns[kTileLength] = {};

  INLINE void go_to(uint64_t tile) {
    if (tile >> layout.chunk_bits == chunk) return;
    chunk = tile >> layout.chunk_bits;
    for (int64_t lap = 0; lap * layout.t < layout.bins * kTileLength; ++lap) {
      if (lap % kWords == 0) {
        const Words laps = iota<uint32_t>() + uint32_t(chunk * kTileLength + lap);
        store(turns + lap, threefry(layout.seed, laps, Words{}, kTurns, kTiles).word[0]);
      }
      turns[lap] %= layout.t;
    }
  }

  // Calls visit(place in the bin, row, count) for each run of consecutive rows.
  template <typename Visit>
  INLINE void each_run(uint32_t bin, const Visit& visit) const {
    const uint32_t t = layout.t, first = bin * kTileLength;
    uint32_t lap = first / t, along = first % t;
    for (int64_t i = 0; i < kTileLength;) {
      const uint32_t row = along + turns[lap] - (along + turns[lap] >= t ? t : 0);
      const int64_t count = min(kTileLength - i, t - max(along, row));
      visit(i, int64_t(row), count);
      i += count, along += count;
      if (along == t) along = 0, ++lap;
    }
  }
};

}  // namespace
}  // namespace jsketch
