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

  void write(T* to, int64_t rows, bool add) const {
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t c = 0; c < width; c += kLanes<T>) {
        const Vec<T> before = add ? load(to + i * width + c, width - c) : Vec<T>{};
        store(to + i * width + c, before + at(i, c / kWidth)[c % kWidth / kLanes<T>], width - c);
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
  // With one vector to a row, it takes twice the rows to hide the latency of a multiply-add.
  for (; width <= kLanes<T> && top + 2 * kTileRows <= bottom; top += 2 * kTileRows) {
    tile_product<T, 2 * kTileRows, 1>(a + top * down, down, across, depth, b, C.at(top, strip),
                                      width);
  }
  for (; top + kTileRows <= bottom; top += kTileRows) {
    tile_product<T, kTileRows>(a + top * down, down, across, depth, b, C.at(top, strip), width);
  }
  for (; top < bottom; ++top) {
    tile_product<T, 1>(a + top * down, down, across, depth, b, C.at(top, strip), width);
  }
}

// Rows of A, with their stride. If there is a shift, they are a copy in `scratch` less that shift.
template <typename T>
struct Rows {
  const T* data;
  int64_t stride;

  Rows(const Tall& p, int64_t first, int64_t count, T* scratch)
      : data(static_cast<const T*>(p.matrix) + first * p.stride), stride(p.stride) {
    const T* shift = static_cast<const T*>(p.shift);
    if (!shift) return;
    for (int64_t i = 0; i < count; ++i) {
      const T* __restrict from = data + i * stride;
      T* __restrict to = scratch + i * p.m;
      if (p.shift_rows) {
        for (int64_t j = 0; j < p.m; ++j) to[j] = from[j] - shift[first + i];
      } else {
        for (int64_t j = 0; j < p.m; ++j) to[j] = from[j] - shift[j];
      }
    }
    data = scratch, stride = p.m;
  }
};

// With one or two columns, the vectors run along the rows of A instead. `x` and `sums` are
// transposed, and `ends` has the sums past the last whole vector. The next rows are fetched
// meanwhile, half of them during each of two products.
template <typename T, int Width, int Count>
INLINE void thin_rows(const Tall& p, int64_t first, const T* x, T* sums, Vec<T>* ends, T* out,
                      T* scratch) {
  constexpr int L = kLanes<T>;
  const Rows<T> rows(p, first, Count, scratch);
  const int64_t m = p.m, whole = m / L * L, step = rows.stride;
  const T *a = rows.data, *next = static_cast<const T*>(p.matrix) + (first + Count) * p.stride;
  const int64_t pace = p.stride > m ? 0 : p.forward && p.backward ? Count / 2 : Count;
  auto ask = [&](const T* from) {
    UNROLL for (int i = 0; i < Count * L; i += kLine<T>) {
      if (i < pace * L) __builtin_prefetch(from + i, 0, 2);
    }
  };
  T y[Count][Width] = {};
  if (p.forward) {
    Vec<T> sum[Count][Width] = {};
    for (int64_t j = 0; j < whole; j += L, next += pace * L) {
      ask(next);
      UNROLL for (int i = 0; i < Count * Width; ++i)
        sum[i / Width][i % Width] += load(a + i / Width * step + j) * load(x + i % Width * m + j);
    }
    UNROLL for (int i = 0; i < Count; ++i) {
      UNROLL for (int c = 0; c < Width; ++c) {
        sum[i][c] += load(a + i * step + whole, m - whole) * load(x + c * m + whole, m - whole);
        y[i][c] = total<T>(sum[i][c]);
      }
    }
  } else {
    memcpy(y, static_cast<const T*>(p.in) + first * Width, sizeof y);
  }
  if (!p.backward) return (void)memcpy(out + first * Width, y, sizeof y);
  for (int64_t j = 0; j < whole; j += L, next += pace * L) {
    ask(next);
    UNROLL for (int c = 0; c < Width; ++c) {
      Vec<T> sum = load(sums + c * m + j);
      UNROLL for (int i = 0; i < Count; ++i)
        sum += y[i][c] * load(a + i * step + j);
      store(sums + c * m + j, sum);
    }
  }
  UNROLL for (int c = 0; c < Width; ++c) {
    UNROLL for (int i = 0; i < Count; ++i)
      ends[c] += y[i][c] * load(a + i * step + whole, m - whole);
  }
}

// Rows [begin, end). A^T Y is summed a run of rows at a time, which rounds less than one long sum.
template <typename T, int Width>
void few_columns(const Tall& p, int64_t begin, int64_t end, T* out, void* memory) {
  constexpr int64_t kRun = 256;
  const int64_t m = p.m, size = m * Width;
  T *x = static_cast<T*>(memory), *sums = x + size, *scratch = sums + size;
  for (int64_t j = 0; p.forward && j < size; ++j) {
    x[j % Width * m + j / Width] = static_cast<const T*>(p.in)[j];
  }
  if (p.backward) memset(out, 0, size * sizeof(T));
  for (int64_t i = begin; i < end;) {
    const int64_t last = min(end, i + kRun);
    if (p.backward) memset(sums, 0, size * sizeof(T));
    Vec<T> ends[Width] = {};
    for (; i + 4 <= last; i += 4) thin_rows<T, Width, 4>(p, i, x, sums, ends, out, scratch);
    for (; i < last; ++i) thin_rows<T, Width, 1>(p, i, x, sums, ends, out, scratch);
    for (int64_t c = 0, whole = m / kLanes<T> * kLanes<T>; p.backward && c < Width; ++c) {
      store(sums + c * m + whole, ends[c], m - whole);
    }
    for (int64_t j = 0; p.backward && j < size; ++j) out[j] += sums[j % Width * m + j / Width];
  }
}

constexpr int64_t kBlock = 8 * kTileRows;  // rows of A
constexpr int64_t kPanel = 2048;           // columns of a wide A

// Rows [begin, end). Each block is used for both products while it is in cache.
template <typename T>
void many_columns(const Tall& p, const Strips<T>& X, int64_t begin, int64_t end, T* out,
                  void* memory) {
  constexpr int64_t kDepth = 16384 / (kTileVectors * kBytes), kSpan = 4 * kTileRows;
  constexpr int64_t kRun = 64 * kBlock;
  const int64_t m = p.m, strips = X.count();
  const Strips<T> Y{static_cast<Vec<T>*>(memory), kBlock, p.width},
      sums{Y.data + Y.vectors(), m, p.width};
  T* scratch = reinterpret_cast<T*>(sums.data + p.backward * sums.vectors());
  for (int64_t i = begin; i < end; i += kBlock) {
    const int64_t rows = min(kBlock, end - i), done = i - begin;
    const Rows<T> a(p, i, rows, scratch);
    if (p.backward && done % kRun == 0) sums.clear();
    if (p.forward) Y.clear();
    else Y.read(static_cast<const T*>(p.in) + i * p.width, rows);
    // With one strip, each row is read once and in order, which is what memory is fastest at.
    const int64_t depth = strips == 1 ? m : kDepth;
    for (int64_t j = 0; p.forward && j < m; j += depth) {
      for (int64_t s = 0; s < strips; ++s) {
        strip_product(a.data + j, a.stride, 1, min(depth, m - j), X.at(j, s), Y, s, 0, rows);
      }
    }
    for (int64_t j = 0; p.backward && j < m; j += kSpan) {
      // Tiles walk down the columns of long rows, which the processor does not foresee.
      const int64_t ahead = j + 4 * kSpan + (j + 4 * kSpan < m ? 0 : kBlock * a.stride - m);
      for (int64_t r = 0; !p.forward && a.stride >= 2 * kPanel && r < rows; ++r) {
        UNROLL for (int at = 0; at < kSpan; at += kLine<T>)
          __builtin_prefetch(a.data + r * a.stride + ahead + at);
      }
      for (int64_t s = 0; s < strips; ++s) {
        strip_product(a.data, 1, a.stride, rows, Y.at(0, s), sums, s, j, min(m, j + kSpan));
      }
    }
    if (!p.backward) Y.write(out + i * p.width, rows, false);
    else if (i + rows == end || (done + rows) % kRun == 0) sums.write(out, m, done >= kRun);
  }
}

// Shares out the rows of A, unless the caller has work for every thread, and this runs `alone`.
template <typename T>
void by_rows(const Tall& p, Pool& pool, bool alone = false) {
  T* out = static_cast<T*>(p.out);
  const bool few = p.width <= 2;
  const int64_t size = p.m * p.width, blocks = ceil_div(p.n, kBlock);
  const int64_t most =
      p.backward ? max(2, min(few ? 32 : 8, (1 << 20) / size)) / 2 * 2 : 4 * pool.threads;
  const int64_t least_rows = p.width > 16 ? 2 * kBlock : 256;
  const int64_t parts = alone ? 1 : max(1, min(most, p.n / least_rows / 2 * 2));
  Strips<T> X{nullptr, p.m, p.width};
  const int64_t vectors = X.count() * kBlock * kTileVectors + p.backward * X.vectors();
  const int64_t scratch = (few ? 2 * size * sizeof(T) : vectors * kBytes) +
                          (p.shift ? (few ? 4 : kBlock) * p.m * sizeof(T) : 0);

  with_buffer(pool, p.forward && !few ? X.vectors() * kBytes : 0, [&](void* shared) {
    X.data = static_cast<Vec<T>*>(shared);
    if (p.forward && !few) X.read(static_cast<const T*>(p.in), p.m);
    sum_parts(pool, out, size, p.backward ? parts : 1, [&](const auto& into) {
      parallel(pool, parts, scratch, [&](int64_t part, void* memory) {
        const int64_t begin = blocks * part / parts * kBlock;
        const int64_t end = min(p.n, blocks * (part + 1) / parts * kBlock);
        T* to = p.backward ? into(part) : out;
        if (!few) return many_columns(p, X, begin, end, to, memory);
        (p.width == 1 ? few_columns<T, 1> : few_columns<T, 2>)(p, begin, end, to, memory);
      });
    });
  });
}

// A wide A has too few rows to share out, and they would not fit a cache. So it goes in panels.
template <typename T>
void tall_product(const Tall& p, Pool& pool) {
  if ((p.forward && p.backward) || p.m < 2 * kPanel || p.m < p.n) return by_rows<T>(p, pool);
  const int64_t panels = ceil_div(p.m, kPanel), size = p.n * p.width;
  auto panel = [&](int64_t at, T* out) {
    Tall q = p;
    const int64_t first = at * kPanel;
    q.matrix = static_cast<const T*>(p.matrix) + first, q.m = min(kPanel, p.m - first), q.out = out;
    if (p.forward) q.in = static_cast<const T*>(p.in) + first * p.width;
    if (p.shift && !p.shift_rows) q.shift = static_cast<const T*>(p.shift) + first;
    by_rows<T>(q, pool, p.backward && panels >= 8);
  };
  T* out = static_cast<T*>(p.out);
  if (p.backward) {
    return parallel(pool, panels, 0,
                    [&](int64_t at, void*) { panel(at, out + at * kPanel * p.width); });
  }
  const int64_t parts = min(panels, max(2, min(16, (1 << 21) / size)));
  sum_parts(pool, out, size, parts, [&](const auto& into) {
    parallel(pool, parts, size * sizeof(T), [&](int64_t part, void* memory) {
      memset(into(part), 0, size * sizeof(T));
      for (int64_t at = panels * part / parts; at < panels * (part + 1) / parts; ++at) {
        panel(at, static_cast<T*>(memory));
        axpy(into(part), T(1), static_cast<T*>(memory), size);
      }
    });
  });
}

// Copies the rows of A, or of A^T if `backward`, at the `width` positions `in`, which are clamped.
template <typename T>
void take_rows(const Tall& p, Pool& pool) {
  const int64_t count = p.backward ? p.m : p.n, length = p.backward ? p.n : p.m;
  parallel(pool, p.width, 0, [&](int64_t i, void*) {
    const int64_t at = max(0, min(count - 1, static_cast<const int32_t*>(p.in)[i]));
    const T* a = static_cast<const T*>(p.matrix);
    T* to = static_cast<T*>(p.out) + i * length;
    if (!p.backward) return (void)memcpy(to, a + at * p.stride, length * sizeof(T));
    for (int64_t j = 0; j < length; ++j) to[j] = a[j * p.stride + at];
  });
}

}  // namespace
}  // namespace jsketch
