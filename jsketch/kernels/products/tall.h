// A X, A^T Y and A^T A X for a large row-major A and a narrow X or Y. See tall.py.
#pragma once

#include "runtime/simd.h"

namespace jsketch {
namespace {

constexpr int kTileRows = 6, kTileVectors = kBytes == 64 ? 4 : 2;  // most of the registers

// A narrow matrix, kept as strips of kTileVectors vectors so that a tile reads it in order.
template <typename T>
struct Strips {
  static constexpr int64_t kWidth = kTileVectors * kLanes<T>;
  Vec<T>* data;
  int64_t height, width;

  int64_t count() const { return ceil_div(width, kWidth); }
  int64_t vectors() const { return count() * height * kTileVectors; }
  Vec<T>* at(int64_t row, int64_t strip) const {
    return data + (strip * height + row) * kTileVectors;
  }
  void clear() const { memset(data, 0, vectors() * kBytes); }

  void read(const T* from, int64_t rows) const {
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t c = 0; c < width; c += kLanes<T>) {
        at(i, c / kWidth)[c % kWidth / kLanes<T>] = load(from + i * width + c, width - c);
      }
    }
  }

  void write(T* to, int64_t rows) const {
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t c = 0; c < width; c += kLanes<T>) {
        store(to + i * width + c, at(i, c / kWidth)[c % kWidth / kLanes<T>], width - c);
      }
    }
  }
};

// C += A B on one tile. Entry (i, k) of A is a[i * down + k * across].
template <typename T, int Rows, int Vectors = kTileVectors>
void tile_product(const T* a, int64_t down, int64_t across, int64_t depth, const Vec<T>* b,
                  Vec<T>* c, int64_t width) {
  if constexpr (Vectors > 1) {
    if (width <= (Vectors - 1) * kLanes<T>) {
      return tile_product<T, Rows, Vectors - 1>(a, down, across, depth, b, c, width);
    }
  }
  Vec<T> sum[Rows][Vectors] = {};
  _Pragma("GCC unroll 4") for (int64_t k = 0; k < depth; ++k, a += across, b += kTileVectors) {
    Vec<T> row[Vectors];
    UNROLL for (int v = 0; v < Vectors; ++v)
      row[v] = b[v];
    UNROLL for (int i = 0; i < Rows; ++i) {
      const T entry = a[i * down];
      UNROLL for (int v = 0; v < Vectors; ++v)
        sum[i][v] += entry * row[v];
    }
  }
  UNROLL for (int i = 0; i < Rows; ++i) {
    UNROLL for (int v = 0; v < Vectors; ++v)
      c[i * kTileVectors + v] += sum[i][v];
  }
}

// Rows [top, bottom) of one strip of C.
template <typename T>
INLINE void strip_product(const T* a, int64_t down, int64_t across, int64_t depth, const Vec<T>* b,
                          const Strips<T>& C, int64_t strip, int64_t top, int64_t bottom) {
  const int64_t width = C.width - strip * C.kWidth;
  for (; top + kTileRows <= bottom; top += kTileRows) {
    tile_product<T, kTileRows>(a + top * down, down, across, depth, b, C.at(top, strip), width);
  }
  for (; top < bottom; ++top) {
    tile_product<T, 1>(a + top * down, down, across, depth, b, C.at(top, strip), width);
  }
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
      UNROLL for (int lane = 0; lane < L; ++lane)
        y[i] += sum[i][lane];
      for (int64_t j = whole; j < m; ++j) y[i] += a[i * m + j] * x[j];
    }
  } else {
    memcpy(y, x + first, sizeof y);
  }
  if (!p.backward) return (void)memcpy(out + first, y, sizeof y);
  for (int64_t j = 0; j < whole; j += L) {
    Vec<T> sum = {};
    UNROLL for (int i = 0; i < Rows; ++i)
      sum += y[i] * load(a + i * m + j);
    store(out + j, load(out + j) + sum);
  }
  for (int64_t j = whole; j < m; ++j) {
    UNROLL for (int i = 0; i < Rows; ++i)
      out[j] += y[i] * a[i * m + j];
  }
}

// Rows [begin, end). A^T y is summed a run of rows at a time, which rounds less than one long sum.
template <typename T>
void one_column(const Tall& p, int64_t begin, int64_t end, T* out, T* run) {
  constexpr int64_t kRun = 128;
  if (p.backward) memset(out, 0, p.m * sizeof(T));
  for (int64_t i = begin; i < end;) {
    const int64_t last = min(end, i + kRun);
    if (p.backward) memset(run, 0, p.m * sizeof(T));
    for (; i + 4 <= last; i += 4) single_column<T, 4>(p, i, p.backward ? run : out);
    for (; i < last; ++i) single_column<T, 1>(p, i, p.backward ? run : out);
    if (p.backward) axpy(out, T(1), run, p.m);
  }
}

constexpr int64_t kBlock = 8 * kTileRows;  // rows of A

// Rows [begin, end). Each block is used for both products while it is in cache.
template <typename T>
void many_columns(const Tall& p, const Strips<T>& X, int64_t begin, int64_t end, T* out,
                  void* memory) {
  constexpr int64_t kDepth = 16384 / (kTileVectors * kBytes), kSpan = 4 * kTileRows;
  const int64_t m = p.m, strips = X.count();
  const Strips<T> Y{static_cast<Vec<T>*>(memory), kBlock, p.width},
      sums{Y.data + Y.vectors(), m, p.width};
  // Half of A^T A is enough, and has the same rounding as the other half would.
  const bool symmetric = !p.forward && p.in == p.matrix && p.width == m;
  if (p.backward) sums.clear();
  for (int64_t i = begin; i < end; i += kBlock) {
    const T* a = static_cast<const T*>(p.matrix) + i * m;
    const int64_t rows = min(kBlock, end - i);
    if (p.forward) Y.clear();
    else Y.read(static_cast<const T*>(p.in) + i * p.width, rows);
    for (int64_t j = 0; p.forward && j < m; j += kDepth) {
      for (int64_t s = 0; s < strips; ++s) {
        strip_product(a + j, m, 1, min(kDepth, m - j), X.at(j, s), Y, s, 0, rows);
      }
    }
    for (int64_t j = 0; p.backward && j < m; j += kSpan) {
      for (int64_t s = symmetric ? j / Y.kWidth : 0; s < strips; ++s) {
        strip_product(a, 1, m, rows, Y.at(0, s), sums, s, j, min(m, j + kSpan));
      }
    }
    if (!p.backward) Y.write(out + i * p.width, rows);
  }
  if (p.backward) sums.write(out, m);
  for (int64_t i = 0; symmetric && i < m; ++i) {
    for (int64_t j = 0; j < i; ++j) out[i * m + j] = out[j * m + i];
  }
}

template <typename T>
void tall_product(const Tall& p, Pool& pool) {
  T* out = static_cast<T*>(p.out);
  const bool single = p.width == 1;
  const int64_t size = p.m * p.width, blocks = ceil_div(p.n, kBlock);
  const int64_t most =
      p.backward ? max(2, min(single ? 32 : 8, (1 << 20) / size)) / 2 * 2 : 4 * pool.threads;
  const int64_t parts = max(1, min(most, p.n / 256 / 2 * 2));
  Strips<T> X{nullptr, p.m, p.width};
  const int64_t scratch = single ? ceil_div(p.m, kLanes<T>)
                                 : X.count() * kBlock * kTileVectors + p.backward * X.vectors();

  with_buffer(pool, p.forward && !single ? X.vectors() * kBytes : 0, [&](void* shared) {
    X.data = static_cast<Vec<T>*>(shared);
    if (p.forward && !single) X.read(static_cast<const T*>(p.in), p.m);
    sum_parts(pool, out, size, p.backward ? parts : 1, [&](const auto& into) {
      parallel(pool, parts, scratch * kBytes, [&](int64_t part, void* memory) {
        const int64_t i = blocks * part / parts * kBlock;
        const int64_t end = min(p.n, blocks * (part + 1) / parts * kBlock);
        T* to = p.backward ? into(part) : out;
        single ? one_column(p, i, end, to, static_cast<T*>(memory))
               : many_columns(p, X, i, end, to, memory);
      });
    });
  });
}

}  // namespace
}  // namespace jsketch
