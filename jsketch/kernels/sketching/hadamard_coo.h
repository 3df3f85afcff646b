// The SRHT of a sparse matrix, with the kept index first. No entry of the sketch is stored.
//
// The signs of a column of the Hadamard matrix are linear in the bits of its position. So they
// are the exclusive or of a few short bit strings, one for each digit of the position.
#pragma once

#include "hadamard_sketch.h"
#include "products/coo.h"

namespace jsketch {
namespace {

constexpr int kDigitBits = 6, kDigitValues = 1 << kDigitBits;

// A strip is as many rows of the sketch as a vector has bits. Each lane holds the signs of its
// own rows, from the highest bit down, so a shift brings up the next vector's.
constexpr int kStrip = 8 * kBytes;
template <typename T>
using StripSigns = Vec<Bits<T>>;

// For each digit and each of its values, the rows of the strip that it negates.
template <typename T>
void fill_strip(const Coo& p, int64_t first_row, int digits, StripSigns<T>* table) {
  constexpr int L = kLanes<T>;
  Bits<T> low[kStrip], high[kStrip];
  for (int i = 0; i < kStrip; i += kWords) {
    const Coordinates at = permuted(p.seed, p.bits, iota<uint32_t>() + uint32_t(first_row + i));
    for (int k = 0; k < kWords; ++k) low[i + k] = at.low[k], high[i + k] = at.high[k];
  }
  for (int bit = 0; bit < digits * kDigitBits; ++bit) {
    StripSigns<T> negated = {}, *own = table + bit / kDigitBits * kDigitValues;
    for (int i = 0; i < kStrip; i += L) {
      negated = negated << 1 | (load((bit < 32 ? low : high) + i) >> bit % 32 & 1);
    }
    const int known = 1 << bit % kDigitBits;
    own[0] = StripSigns<T>{};
    for (int value = 0; value < known; ++value) own[known + value] = own[value] ^ negated;
  }
}

// Adds the entries of one kept index to `rows` rows of a strip. As in add_products, they are
// summed in registers from zero.
template <typename T>
INLINE void add_signed(T* to, int64_t rows, const StripSigns<T>* signs, const T* values,
                       int64_t count) {
  constexpr int L = kLanes<T>, kVectors = 8;
  for (int64_t first = 0; first < rows; first += kVectors * L) {
    Vec<T> sum[kVectors] = {};
    for (int64_t e = 0; e < count; ++e) {
      const Vec<T> plus = values[e] - Vec<T>{}, minus = -plus;
      StripSigns<T> bits = signs[e] << (first / L);
      UNROLL for (int v = 0; v < kVectors; ++v) {
        sum[v] += (decltype(plus < plus))bits < 0 ? minus : plus;
        bits += bits;
      }
    }
    UNROLL for (int v = 0; v < kVectors; ++v) {
      const int64_t at = first + v * L;
      if (at < rows) store(to + at, load(to + at, rows - at) + sum[v], rows - at);
    }
  }
}

template <typename T>
void coo_hadamard(const Coo& p, Pool& pool) {
  const T* values = static_cast<const T*>(p.values);
  T* out = static_cast<T*>(p.out);
  const T scale = T(1 / __builtin_sqrt(double(p.seed.rows)));
  const uint64_t start = start_of(p.seed);
  const int digits = ceil_div(p.bits, kDigitBits);
  const int64_t strips = ceil_div(p.seed.rows, kStrip), pitch = digits * kDigitValues;
  auto clear = [&](int64_t first, int64_t count) {
    memset(out + first * p.width, 0, count * p.width * sizeof(T));
  };
  with_buffer(pool, strips * pitch * kBytes, [&](void* shared) {
    auto* table = static_cast<StripSigns<T>*>(shared);
    parallel(pool, strips, 0, [&](int64_t strip, void*) {
      fill_strip<T>(p, strip * kStrip, digits, table + strip * pitch);
    });
    auto add = [&](const int64_t* entries, int64_t count) {
      uint32_t columns[kChunk] = {};  // from the start of the first block of 128 random signs
      T scaled[kChunk];
      for (int64_t e = 0; e < count; ++e) columns[e] = start % 128 + p.summed[entries[e]];
      for (int64_t e = 0; e < count; e += kWords) {
        const Words j = load(columns + e);
        const Random r = words_at(p.seed, start / 128, j >> 7, 0, kSigns);
        const Words word = (j & 64) ? ((j & 32) ? r.word[3] : r.word[2])  //
                                    : ((j & 32) ? r.word[1] : r.word[0]);
        const auto sign = 1 - 2 * (Vec<int32_t>)(word >> (j & 31) & 1);
        *reinterpret_cast<Vec<T, kWords>*>(scaled + e) =
            __builtin_convertvector(sign, Vec<T, kWords>) * scale;
      }
      for (int64_t e = 0; e < count; ++e) scaled[e] *= values[entries[e]];
      int64_t ends[kChunk], runs = 0;
      for (int64_t e = 1; e <= count; ++e) {
        ends[runs] = e;
        runs += e == count || !goes_on(p.kept, entries + e);
      }
      for (int64_t strip = 0, row = 0; strip < strips; ++strip, row += kStrip) {
        StripSigns<T> signs[kChunk];
        for (int64_t e = 0; e < count; ++e) {
          uint64_t position = start / 128 * 128 + columns[e];
          StripSigns<T> bits = {};
          for (int64_t at = 0; at < pitch; at += kDigitValues, position >>= kDigitBits) {
            bits ^= table[strip * pitch + at + position % kDigitValues];
          }
          signs[e] = bits;
        }
        for (int64_t run = 0, e = 0; run < runs; e = ends[run++]) {
          add_signed<T>(out + p.kept[entries[e]] * p.width + row, min(kStrip, p.seed.rows - row),
                        signs + e, scaled + e, ends[run] - e);
        }
      }
    };
    by_owner<kChunk>(p, pool, run_bits(p, p.width * sizeof(T)), clear, add);
  });
}

}  // namespace
}  // namespace jsketch
