// Threefry-4x32-20 (Salmon et al., 2011) on a vector of counters. See threefry.py.
#pragma once

#include "runtime/simd.h"

namespace jsketch {
namespace {

enum Stream : uint32_t {
  kGaussian = 1,
  kRademacher,
  kSparseSign,
  kSigns,
  kPermutation,
  kCoordinates,
  kTiles = 9,
  kRotation
};

struct Random {
  Words word[4];
};

INLINE Random threefry(const Seed& seed, Words c0, Words c1, uint32_t c2, Stream stream) {
  constexpr int kRotations[8][2] = {{10, 26}, {11, 21}, {13, 27}, {23, 5},
                                    {6, 20},  {17, 11}, {25, 10}, {18, 20}};
  const uint32_t* k = seed.key;
  const uint32_t key[5] = {k[0], k[1], k[2], k[3], 0x1BD11BDA ^ k[0] ^ k[1] ^ k[2] ^ k[3]};
  Words x[4] = {c0 + key[0], c1 + key[1], Words{} + (c2 + key[2]),
                Words{} + (uint32_t(stream) + key[3])};
  UNROLL for (int round = 0; round < 20; ++round) {
    UNROLL for (int half = 0; half < 2; ++half) {
      Words &a = x[2 * half], &b = x[(half + round) % 2 ? 3 : 1];
      int by = kRotations[round % 8][half];
      a += b;
      b = ((b << by) | (b >> (32 - by))) ^ a;
    }
    if (round % 4 == 3) {
      uint32_t injection = round / 4 + 1;
      UNROLL for (int i = 0; i < 4; ++i)
        x[i] += key[(injection + i) % 5] + (i == 3 ? injection : 0);
    }
  }
  return {{x[0], x[1], x[2], x[3]}};
}

INLINE uint64_t start_of(const Seed& seed) {
  return uint64_t(seed.start_high) << 32 | seed.start_low;
}

// The words at the 64-bit positions base + offsets.
INLINE Random words_at(const Seed& seed, uint64_t base, Words offsets, uint32_t group,
                       Stream stream) {
  Words low = offsets + uint32_t(base);
  Words high = uint32_t(base >> 32) - (Words)(low < offsets);  // a true lane is -1
  return threefry(seed, low, high, group, stream);
}

}  // namespace
}  // namespace jsketch
