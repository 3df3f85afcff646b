// Squared distances between two sets of points, by differences. See distances.py.
#pragma once

#include "products/tall.h"

namespace jsketch {
namespace {

// Adds coordinates [0, depth) to the distances from `Rows` points x to one strip of points z.
template <typename T, int Rows, int Vectors = kTileVectors>
INLINE void distance_tile(const T* x, int64_t d, const Vec<T>* z, int64_t depth, T* out, int64_t m,
                          int64_t width, bool add) {
  constexpr int L = kLanes<T>;
  if constexpr (Vectors > 2) {
    if (width <= 2 * L) return distance_tile<T, Rows, 2>(x, d, z, depth, out, m, width, add);
  }
  Vec<T> sum[Rows][Vectors] = {};
  for (int64_t k = 0; k < depth; ++k, z += kTileVectors) {
    UNROLL for (int i = 0; i < Rows; ++i) {
      UNROLL for (int v = 0; v < Vectors; ++v) {
        const Vec<T> difference = z[v] - x[i * d + k];
        sum[i][v] += difference * difference;
      }
    }
  }
  UNROLL for (int i = 0; i < Rows; ++i) {
    UNROLL for (int v = 0; v < Vectors; ++v) {
      T* to = out + i * m + v * L;
      store(to, add ? sum[i][v] + load(to, width - v * L) : sum[i][v], width - v * L);
    }
  }
}

constexpr int64_t kPanelPoints = 256, kPanelDepth = 128;

// Rows [top, bottom) of one panel of columns. Its points are transposed into strips, a range of
// coordinates at a time.
template <typename T>
void distance_panel(const Pairs& p, int64_t top, int64_t bottom, int64_t left, void* memory) {
  constexpr int64_t kWidth = Strips<T>::kWidth, L = kLanes<T>;
  const T *X = static_cast<const T*>(p.x), *Z = static_cast<const T*>(p.z);
  for (int64_t first = 0; first < p.d; first += kPanelDepth) {
    const Strips<T> z{static_cast<Vec<T>*>(memory), min(kPanelDepth, p.d - first),
                      min(kPanelPoints, p.m - left)};
    for (int64_t j = 0; j < z.count() * kWidth; j += L) {
      for (int64_t k = 0; k < z.height; k += L) {
        Vec<T> tile[L];
        UNROLL for (int r = 0; r < L; ++r)
          tile[r] =
              j + r < z.width ? load(Z + (left + j + r) * p.d + first + k, z.height - k) : Vec<T>{};
        transpose<T>(tile);
        for (int r = 0; r < min(L, z.height - k); ++r)
          z.at(k + r, j / kWidth)[j % kWidth / L] = tile[r];
      }
    }
    for (int64_t i = top; i < bottom; i += bottom - i < kTileRows ? 1 : kTileRows) {
      const T* x = X + i * p.d + first;
      for (int64_t s = 0; s < z.count(); ++s) {
        T* out = static_cast<T*>(p.out) + i * p.m + left + s * kWidth;
        const int64_t width = z.width - s * kWidth;
        if (bottom - i < kTileRows) {
          distance_tile<T, 1>(x, p.d, z.at(0, s), z.height, out, p.m, width, first);
        } else {
          distance_tile<T, kTileRows>(x, p.d, z.at(0, s), z.height, out, p.m, width, first);
        }
      }
    }
  }
}

// Threads take whole rows where there are enough, as they do in the steps that read the result.
template <typename T>
void distances(const Pairs& p, Pool& pool) {
  const int64_t down = max(1, min(pool.threads, p.n / 128)), across = ceil_div(pool.threads, down);
  const size_t bytes = kPanelPoints * min(p.d, kPanelDepth) * sizeof(T);
  parallel(pool, down * across, bytes, [&](int64_t task, void* memory) {
    const int64_t top = p.n * (task / across) / down, bottom = p.n * (task / across + 1) / down;
    for (int64_t left = task % across * kPanelPoints; left < p.m; left += across * kPanelPoints) {
      distance_panel<T>(p, top, bottom, left, memory);
    }
  });
}

}  // namespace
}  // namespace jsketch
