// Euclidean norms along an axis, with no overflow. See norms.py.
#pragma once

#include "runtime/simd.h"

namespace jsketch {
namespace {

// Sums the squares of a vector's width of neighbouring entries, in `count` places `step` apart.
template <typename T>
INLINE Vec<double> squares(const T* x, int64_t count, int64_t step) {
  Vec<double> sum[4] = {};
  int64_t i = 0;
  for (; i + 4 <= count; i += 4) {
    UNROLL for (int k = 0; k < 4; ++k)
      sum[k] += load_double(x + (i + k) * step) * load_double(x + (i + k) * step);
  }
  for (; i < count; ++i) sum[0] += load_double(x + i * step) * load_double(x + i * step);
  return sum[0] + sum[1] + (sum[2] + sum[3]);
}

// The root of a column's sum of squares. Those of doubles may have left the range, and are then
// summed again. It is NaN if an entry is not finite.
template <typename T>
INLINE T length(double sum, const T* x, int64_t count, int64_t step) {
  double unit = 1;
  if (sizeof(T) == 8 && !(sum > 0x1p-800 && sum < 0x1p800)) {
    unit = sum > 1 ? 0x1p600 : 0x1p-600, sum = 0;
    for (int64_t i = 0; i < count; ++i) sum += x[i * step] / unit * (x[i * step] / unit);
  }
  return __builtin_sqrt(sum + 0 * sum) * unit;
}

// Of the columns of an (n, width) matrix.
template <typename T>
void column_norms(const T* x, int64_t n, int64_t width, T* out) {
  constexpr int L = kLanes<double>;
  for (int64_t left = 0; left < width; left += L) {
    // A vector may run on into the next rows, but not past the last.
    const int64_t rows = width == 1 ? n / L * L : max(0, n - (left + L - 1) / width);
    const Vec<double> sums = width == 1 ? squares(x, rows / L, L) : squares(x + left, rows, width);
    for (int64_t j = left; j < min(width, left + L); ++j) {
      double sum = width == 1 ? total<double>(sums) : sums[j - left];
      for (int64_t i = rows; i < n; ++i) sum += double(x[i * width + j]) * x[i * width + j];
      out[j] = length(sum, x + j, n, width);
    }
  }
}

template <typename T>
void norms(const AxisMap& p, Pool& pool) {
  auto one = [&](int64_t o, void*) {
    column_norms(static_cast<const T*>(p.in) + o * p.d * p.inner, p.d, p.inner,
                 static_cast<T*>(p.out) + o * p.inner);
  };
  if (p.outer * p.d * p.inner > 1 << 20) return parallel(pool, p.outer, 0, one);
  for (int64_t o = 0; o < p.outer; ++o) one(o, nullptr);
}

}  // namespace
}  // namespace jsketch
