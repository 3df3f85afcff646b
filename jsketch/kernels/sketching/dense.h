// Entries of the Gaussian and Rademacher sketches. See dense.py.
#pragma once

#include "threefry.h"

namespace jsketch {
namespace {

// Box-Muller on two words per lane. The logarithm, sine and cosine are series
// on reduced arguments, since the C library's do not vectorise.
template <typename T>
INLINE void box_muller(Words first, Words second, T scale, Vec<T, kWords>* pair) {
  using Reals = Vec<T, kWords>;
  using Ints = Vec<int32_t>;
  constexpr int kTerms = sizeof(T) == 4 ? 5 : 11;

  // u = odd / 2^24 = m 2^e with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m-1)/(m+1)).
  Ints bits = (Ints) __builtin_convertvector((Ints)((first >> 8) | 1), Vec<float>);
  Ints exponent = (bits - 0x3F3504F3) >> 23;
  Reals m = __builtin_convertvector((Vec<float>)(bits - (exponent << 23)), Reals);
  Reals z = (m - T(1)) / (m + T(1)), series = {};
  UNROLL for (int i = kTerms - 1; i >= 0; --i)
    series = series * (z * z) + T(1) / (2 * i + 1);
  Reals radius = __builtin_convertvector(24 - exponent, Reals) * T(2 * 0.693147180559945309) -
                 T(4) * z * series;
  UNROLL for (int i = 0; i < kWords; ++i) {
    radius[i] = scale * (sizeof(T) == 4 ? __builtin_sqrtf(radius[i]) : __builtin_sqrt(radius[i]));
  }

  // The angle is a whole number of quarter turns plus a rest within an eighth of a turn.
  Ints turn = (Ints)(second >> 8), quarter = (turn + (1 << 21)) >> 22;
  Reals x =
      __builtin_convertvector(turn - (quarter << 22), Reals) * T(6.283185307179586477 / (1 << 24));
  Reals sine = Reals{} + T(1), cosine = sine;
  UNROLL for (int i = kTerms - 1; i > 0; --i) {
    sine = T(1) - sine * (x * x * (T(1) / (2 * i * (2 * i + 1))));
    cosine = T(1) - cosine * (x * x * (T(1) / (2 * i * (2 * i - 1))));
  }
  sine *= x;
  Ints odd = quarter & 1, sign = 1 - (quarter & 2);
  Reals a = __builtin_convertvector((odd - 1) & sign, Reals);
  Reals b = __builtin_convertvector(-odd & sign, Reals);
  pair[0] = radius * (a * cosine - b * sine);
  pair[1] = radius * (a * sine + b * cosine);
}

template <typename T>
void dense_block(const Block& p, Pool& pool) {
  using Reals = Vec<T, kWords>;
  constexpr int64_t kSpan = 512, kBand = 128;
  const T scale = 1 / __builtin_sqrt(p.seed.rows);
  const int64_t spans = ceil_div(p.count, kSpan), group = p.gaussian ? 4 : 128;
  const int64_t first = p.seed.first_row;

  parallel(pool, spans * ceil_div(p.rows, kBand), 0, [&](int64_t task, void*) {
    const int64_t left = task % spans * kSpan, right = min(left + kSpan, p.count);
    const int64_t top = first + task / spans * kBand, bottom = min(top + kBand, first + p.rows);
    for (int64_t base = top / group * group; base < bottom; base += group) {
      for (int64_t j = left; j < right; j += kWords) {
        Random r = words_at(p.seed, start_of(p.seed), load(p.columns + j, right - j), base / group,
                            p.gaussian ? kGaussian : kRademacher);
        Reals normal[4] = {};
        if (p.gaussian) {
          box_muller<T>(r.word[0], r.word[1], scale, normal);
          box_muller<T>(r.word[2], r.word[3], scale, normal + 2);
        }
        for (int64_t row = max(base, top); row < min(base + group, bottom); ++row) {
          Reals v = normal[row % 4];
          if (!p.gaussian) {
            auto bit = (Vec<int32_t>)(r.word[row / 32 % 4] >> uint32_t(row % 32) & 1);
            v = __builtin_convertvector(1 - 2 * bit, Reals) * scale;
          }
          if (row >= p.seed.rows) v = Reals{};
          T* to = static_cast<T*>(p.out) + (row - first) * p.count + j;
          if (right - j >= kWords) *reinterpret_cast<Reals*>(to) = v;
          else memcpy(to, &v, (right - j) * sizeof(T));
        }
      }
    }
  });
}

}  // namespace
}  // namespace jsketch
