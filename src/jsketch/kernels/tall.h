// A X, A^T Y and A^T A X for a large row-major A and a narrow X or Y. See tall.py.
#pragma once

#include "simd.h"

namespace jsketch {
namespace {

constexpr int kTileRows = 6, kTileVectors = kBytes == 64 ? 4 : 2;  // most of the registers

// C += A B on one tile. Entry (i, k) of A is a[i * down + k * across]; B and C have `pitch`
// vectors to a row.
template <typename T, int Rows, int Vectors>
void tile_product(const T* a, int64_t down, int64_t across, int64_t depth, const Vec<T>* b,
                  Vec<T>* c, int64_t pitch) {
  Vec<T> sum[Rows][Vectors] = {};
  for (int64_t k = 0; k < depth; ++k, a += across, b += pitch) {
    Vec<T> row[Vectors];
    UNROLL for (int v = 0; v < Vectors; ++v) row[v] = b[v];
    UNROLL for (int i = 0; i < Rows; ++i) {
      const T entry = a[i * down];
      UNROLL for (int v = 0; v < Vectors; ++v) sum[i][v] += entry * row[v];
    }
  }
  UNROLL for (int i = 0; i < Rows; ++i) {
    UNROLL for (int v = 0; v < Vectors; ++v) c[i * pitch + v] += sum[i][v];
  }
}

template <typename T, int Vectors = kTileVectors>
void block_product(const T* a, int64_t down, int64_t across, int64_t rows, int64_t depth,
                   const Vec<T>* b, Vec<T>* c, int64_t pitch, int64_t v = 0) {
  for (; v + Vectors <= pitch; v += Vectors) {
    int64_t i = 0;
    for (; i + kTileRows <= rows; i += kTileRows) {
      tile_product<T, kTileRows, Vectors>(a + i * down, down, across, depth, b + v, c + i * pitch + v, pitch);
    }
    for (; i < rows; ++i) {
      tile_product<T, 1, Vectors>(a + i * down, down, across, depth, b + v, c + i * pitch + v, pitch);
    }
  }
  if constexpr (Vectors > 1) block_product<T, Vectors - 1>(a, down, across, rows, depth, b, c, pitch, v);
}

// With one column, the vectors run along the rows of A instead.
template <typename T, int Rows>
INLINE void single_column(const Tall& p, int64_t first, T* out) {
  constexpr int L = kLanes<T>;
  const int64_t m = p.m, whole = m / L * L;
  const T *a = static_cast<const T*>(p.matrix) + first * m, *x = static_cast<const T*>(p.in);
  T y[Rows] = {};
  if (p.forward) {
    Vec<T> sum[Rows] = {};
    for (int64_t j = 0; j < whole; j += L) {
      __builtin_prefetch(a + Rows * (m + j), 0, 2);
      UNROLL for (int i = 0; i < Rows; ++i) {
        if (i) __builtin_prefetch(a + Rows * (m + j) + i * L, 0, 2);
        sum[i] += load(a + i * m + j) * load(x + j);
      }
    }
    UNROLL for (int i = 0; i < Rows; ++i) {
      UNROLL for (int lane = 0; lane < L; ++lane) y[i] += sum[i][lane];
      for (int64_t j = whole; j < m; ++j) y[i] += a[i * m + j] * x[j];
    }
  } else {
    memcpy(y, x + first, sizeof y);
  }
  if (!p.backward) return (void)memcpy(out + first, y, sizeof y);
  for (int64_t j = 0; j < whole; j += L) {
    Vec<T> sum = {};
    UNROLL for (int i = 0; i < Rows; ++i) sum += y[i] * load(a + i * m + j);
    store(out + j, load(out + j) + sum);
  }
  for (int64_t j = whole; j < m; ++j) {
    UNROLL for (int i = 0; i < Rows; ++i) out[j] += y[i] * a[i * m + j];
  }
}

template <typename T>
void pad_rows(const T* from, int64_t rows, int64_t width, Vec<T>* to, int64_t pitch) {
  for (int64_t i = 0; i < rows; ++i) {
    for (int64_t v = 0; v < pitch; ++v) to[i * pitch + v] = load(from + i * width + v * kLanes<T>, width - v * kLanes<T>);
  }
}

template <typename T>
void unpad_rows(const Vec<T>* from, int64_t pitch, int64_t rows, int64_t width, T* to) {
  for (int64_t i = 0; i < rows; ++i) memcpy(to + i * width, from + i * pitch, width * sizeof(T));
}

// A block of rows is used for both products while it is in cache, so A is read once.
template <typename T>
void tall_product(const Tall& p, Pool& pool) {
  constexpr int64_t kBlock = 8 * kTileRows, kDepth = 512;
  const T *a = static_cast<const T*>(p.matrix), *in = static_cast<const T*>(p.in);
  T* out = static_cast<T*>(p.out);
  const int64_t m = p.m, pitch = ceil_div(p.width, kLanes<T>), size = m * p.width;
  const int64_t blocks = ceil_div(p.n, kBlock);
  const int64_t most = p.backward ? max(2, min(p.width == 1 ? 32 : 8, (1 << 22) / size)) : 4 * pool.threads;
  const int64_t parts = max(1, min(most, blocks / 8 / 2 * 2));
  const bool single = p.width == 1;

  with_buffer(pool, p.forward && !single ? m * pitch * kBytes : 0, [&](void* shared) {
    Vec<T>* x = static_cast<Vec<T>*>(shared);
    if (p.forward && !single) pad_rows(in, m, p.width, x, pitch);
    sum_parts(pool, out, size, p.backward ? parts : 1, [&](const auto& into) {
      const int64_t vectors = single ? 0 : (kBlock + p.backward * m) * pitch;
      parallel(pool, parts, vectors * kBytes, [&](int64_t part, void* memory) {
        int64_t i = blocks * part / parts * kBlock;
        const int64_t end = min(p.n, blocks * (part + 1) / parts * kBlock);
        T* to = p.backward ? into(part) : out;
        if (single) {
          if (p.backward) memset(to, 0, m * sizeof(T));
          for (; i + 4 <= end; i += 4) single_column<T, 4>(p, i, to);
          for (; i < end; ++i) single_column<T, 1>(p, i, to);
          return;
        }
        Vec<T>*y = static_cast<Vec<T>*>(memory), *sums = y + kBlock * pitch;
        memset(memory, 0, vectors * kBytes);
        for (; i < end; i += kBlock) {
          const int64_t rows = min(kBlock, end - i);
          if (p.forward) memset(y, 0, kBlock * pitch * kBytes);
          else pad_rows(in + i * p.width, rows, p.width, y, pitch);
          for (int64_t j = 0; p.forward && j < m; j += kDepth) {
            block_product(a + i * m + j, m, 1, rows, min(kDepth, m - j), x + j * pitch, y, pitch);
          }
          if (p.backward) block_product(a + i * m, 1, m, m, rows, y, sums, pitch);
          else unpad_rows(y, pitch, rows, p.width, out + i * p.width);
        }
        if (p.backward) unpad_rows(sums, pitch, m, p.width, to);
      });
    });
  });
}

}  // namespace
}  // namespace jsketch
