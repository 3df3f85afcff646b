// The tiled sketch of a sparse matrix, with the kept index first. Each entry adds one signed
// column of its tile.
#pragma once

#include "layout.h"
#include "products/coo.h"

namespace jsketch {
namespace {

// Row j of the Hadamard matrix of order 128, as bits that are set where it is negative.
struct HadamardBits {
  uint32_t row[kTileLength][4] = {};
  constexpr HadamardBits() {
    for (int j = 0; j < kTileLength; ++j) {
      for (int i = 0; i < kTileLength; ++i) {
        row[j][i / 32] |= uint32_t(__builtin_parity(i & j)) << i % 32;
      }
    }
  }
};

template <typename T>
void coo_tiled(const Coo& p, Pool& pool) {
  static constexpr HadamardBits kHadamard;
  const T* values = static_cast<const T*>(p.values);
  T* out = static_cast<T*>(p.out);
  const TileLayout layout(p.seed);
  const uint64_t first_tile = start_of(p.seed) / kTileLength;
  const uint32_t lead = start_of(p.seed) % kTileLength;
  auto clear = [&](int64_t first, int64_t count) {
    memset(out + first * p.width, 0, count * p.width * sizeof(T));
  };
  auto add = [&](const int64_t* entries, int64_t count) {
    uint32_t columns[kChunk] = {};
    TileSigns signs[kChunk];
    for (int64_t e = 0; e < count; ++e) columns[e] = lead + p.summed[entries[e]];
    for (int64_t e = 0; e < count; e += kWords) {
      fill_tile_signs(p.seed, first_tile, load(columns + e) >> 7, signs + e);
    }
    Winding winding{layout};
    for (int64_t e = 0; e < count; ++e) {
      const uint64_t tile = first_tile + columns[e] / kTileLength;
      const int64_t j = columns[e] % kTileLength;
      const T value = T(kTileScale) * sign_at<T>(signs[e].before, j) * values[entries[e]];
      uint32_t bits[4];
      UNROLL for (int w = 0; w < 4; ++w)
        bits[w] = signs[e].after[w] ^ kHadamard.row[j][w];
      T column[kTileLength], *to = out + p.kept[entries[e]] * p.width;
      UNROLL for (int i = 0; i < kTileLength; i += kLanes<T>)
        store(column + i, with_signs<T>(Vec<T>{} + T(1), bits, i));
      winding.go_to(tile);
      winding.each_run(layout.bin(tile), [&](int64_t i, int64_t row, int64_t length) {
        axpy(to + row, value, column + i, length);
      });
    }
  };
  by_owner<kChunk>(p, pool, run_bits(p, p.width * sizeof(T)), clear, add);
}

}  // namespace
}  // namespace jsketch
