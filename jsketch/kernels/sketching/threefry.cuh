// Threefry-4x32-20 (Salmon et al., 2011), one counter to a thread. See threefry.py.
#pragma once

#include "runtime/launch.cuh"

namespace jsketch {

enum Stream : uint32_t { kSparseSign = 3, kSigns, kPermutation, kCoordinates, kTiles = 9 };

struct Seed {
  uint32_t key[4], start_low, start_high, rows, first_row;
};

struct Random {
  uint32_t word[4];
};

DEVICE Random threefry(const Seed& seed, uint64_t position, uint32_t group, Stream stream) {
  constexpr int kRotations[8][2] = {{10, 26}, {11, 21}, {13, 27}, {23, 5},
                                    {6, 20},  {17, 11}, {25, 10}, {18, 20}};
  const uint32_t* k = seed.key;
  const uint32_t key[5] = {k[0], k[1], k[2], k[3], 0x1BD11BDA ^ k[0] ^ k[1] ^ k[2] ^ k[3]};
  Random x = {{uint32_t(position) + key[0], uint32_t(position >> 32) + key[1], group + key[2],
               stream + key[3]}};
  UNROLL for (int round = 0; round < 20; ++round) {
    UNROLL for (int half = 0; half < 2; ++half) {
      uint32_t &a = x.word[2 * half], &b = x.word[(half + round) % 2 ? 3 : 1];
      a += b;
      b = __funnelshift_l(b, b, kRotations[round % 8][half]) ^ a;
    }
    if (round % 4 == 3) {
      const int injection = round / 4 + 1;
      UNROLL for (int i = 0; i < 4; ++i) x.word[i] += key[(injection + i) % 5];
      x.word[3] += injection;
    }
  }
  return x;
}

}  // namespace jsketch
