// The Cholesky factorisation and triangular solves. See small.py.
#pragma once

#include "products/gram.h"

namespace jsketch {
namespace {

constexpr int kBand = 4;                           // rows that are eliminated together
constexpr int kEliminated = kBytes == 64 ? 4 : 2;  // and vectors of each

template <typename T>
void identity(T* out, int64_t rows, int64_t columns) {
  memset(out, 0, rows * columns * sizeof(T));
  for (int64_t i = 0; i < rows; ++i) out[i * columns + i] = 1;
}

// X = (Y - C B) * scale on `width` columns, where all three have rows `stride` apart. Entry (i, k)
// of C is c[i * down + k * across].
template <typename T, int Rows, int Vectors = kEliminated>
INLINE void eliminate(T* x, const T* y, const T* c, int64_t down, int64_t across, const T* b,
                      int64_t depth, int64_t stride, int64_t width, T scale) {
  constexpr int L = kLanes<T>;
  int64_t j = 0;
  for (; width - j > (Vectors - 1) * L; j += Vectors * L) {
    const int64_t last = width - j - (Vectors - 1) * L;
    auto lanes = [=](int v) { return v == Vectors - 1 ? last : L; };
    Vec<T> sum[Rows][Vectors] = {};
    for (int64_t k = 0; k < depth; ++k) {
      UNROLL for (int v = 0; v < Vectors; ++v) {
        const Vec<T> row = load(b + k * stride + j + v * L, lanes(v));
        UNROLL for (int i = 0; i < Rows; ++i)
          sum[i][v] += c[i * down + k * across] * row;
      }
    }
    UNROLL for (int i = 0; i < Rows * Vectors; ++i) {
      const int64_t at = i / Vectors * stride + j + i % Vectors * L, count = lanes(i % Vectors);
      store(x + at, (load(y + at, count) - sum[i / Vectors][i % Vectors]) * scale, count);
    }
  }
  if constexpr (Vectors > 1) {
    if (j >= width) return;
    eliminate<T, Rows, Vectors / 2>(x + j, y + j, c, down, across, b + j, depth, stride, width - j,
                                    scale);
  }
}

// Overwrites the upper triangle of G with R, where G = R^T R, and clears the rest. Columns past the
// first `n` become R^-T times themselves. Returns false after a breakdown, which leaves NaN.
template <typename T>
bool factor_in_place(T* g, int64_t n, int64_t stride) {
  constexpr int L = kLanes<T>;
  bool definite = true;
  constexpr int64_t kPanel = 64, kStrip = 4 * L, kDepth = 64;
  for (int64_t top = 0, from = 0; top < n; top += kBand) {
    // The rows above a whole panel are applied to it in tiles that stay in the first cache.
    if (top % kPanel == 0 && top + kPanel <= n) {
      for (; from < top; from += kDepth) {
        const T* above = g + from * stride;
        for (int64_t j = top; j < stride; j += kStrip) {
          for (int64_t i = top; i < min(top + kPanel, j + kStrip); i += kBand) {
            T* tile = g + i * stride + j;
            eliminate<T, kBand>(tile, tile, above + i, 1, stride, above + j, kDepth, stride,
                                min(kStrip, stride - j), 1);
          }
        }
      }
    }
    const int64_t left = top / L * L, first = top + kBand <= n ? top : 0;
    T* band = g + top * stride + left;
    if (first > from) {
      const T* above = g + from * stride;
      eliminate<T, kBand>(band, band, above + top, 1, stride, above + left, top - from, stride,
                          stride - left, 1);
    }
    if ((top + kBand) % kPanel == 0) from = 0;
    for (int64_t i = top; i < min(n, top + kBand); ++i) {
      T *row = g + i * stride, *above = g + first * stride, pivot = 0;
      for (int64_t k = 0; k < i - first; ++k)
        pivot += above[k * stride + i] * above[k * stride + i];
      pivot = row[i] - pivot;
      definite &= pivot > 0;
      const T root = pivot > 0 ? T(__builtin_sqrt(pivot)) : T(__builtin_nan(""));
      eliminate<T, 1>(row + left, row + left, above + i, 0, stride, above + left, i - first, stride,
                      stride - left, 1 / root);
      row[i] = root;
    }
  }
  for (int64_t i = 1; i < n; ++i) memset(g + i * stride, 0, i * sizeof(T));
  return definite;
}

// Overwrites the (n, width) matrix X with R^-1 X, or R^-T X. If X is the identity, only the upper
// triangle has to be worked on.
template <typename T, int Vectors = kEliminated>
void solve_in_place(const T* r, int64_t n, int64_t pitch, T* x, int64_t width, bool adjoint,
                    bool triangular = false) {
  const int64_t down = adjoint ? 1 : pitch, across = adjoint ? pitch : 1;
  for (int64_t done = 0; done < n; done += kBand) {
    const int64_t rows = min(kBand, n - done), top = adjoint ? done : n - done - rows;
    const int64_t left = triangular ? top / kLanes<T> * kLanes<T> : 0;
    const int64_t taken = rows == kBand ? done : 0, from = adjoint ? 0 : n - done;
    T* y = x + left;
    if (taken) {
      eliminate<T, kBand, Vectors>(y + top * width, y + top * width, r + top * down + from * across,
                                   down, across, y + from * width, done, width, width - left, 1);
    }
    for (int64_t step = 0; step < rows; ++step) {
      const int64_t i = adjoint ? top + step : top + rows - 1 - step, k = adjoint ? taken : i + 1;
      eliminate<T, 1, Vectors>(y + i * width, y + i * width, r + i * down + k * across, 0, across,
                               y + k * width, done + step - taken, width, width - left,
                               1 / r[i * pitch + i]);
    }
  }
}

template <typename T>
void invert(const T* r, int64_t n, int64_t pitch, T* inverse) {
  identity(inverse, n, n);
  solve_in_place(r, n, pitch, inverse, n, false, true);
}

// Calls body(top, bottom) on bands that cover n rows. Threads share them if there are many.
template <typename Body>
INLINE void in_bands(Pool& pool, int64_t n, const Body& body) {
  constexpr int64_t kHeight = 64;
  if (n <= 4 * kHeight) return body(0, n);
  parallel(pool, ceil_div(n, kHeight), 0,
           [&](int64_t band, void*) { body(band * kHeight, min(n, (band + 1) * kHeight)); });
}

// `factor_in_place` for a square matrix of any order. A large one goes a slab of rows at a time:
// its diagonal block is factored, its other strips are solved with that, and their Gram matrix is
// taken from the rows below. Threads share out the strips.
template <typename T>
bool factor(T* g, int64_t n, Pool& pool) {
  using S = Slab<T>;
  if (n <= 2 * S::kDepth) return factor_in_place(g, n, n);
  const Tall whole = {g, nullptr, g, n, n, 0, false, true, n, nullptr, false};
  const int64_t strips = ceil_div(n, S::kWidth);
  bool definite = true;
  with_buffer(pool, (strips * S::kStrip + S::kDepth * S::kDepth) * sizeof(T), [&](void* memory) {
    const S slab{whole, static_cast<T*>(memory), -1};
    T* block = slab.data + strips * S::kStrip;
    for (int64_t top = 0; top < n; top += S::kDepth) {
      const int64_t depth = min(S::kDepth, n - top), next = ceil_div(top + depth, S::kWidth);
      T* rows = g + top * n;
      for (int64_t i = 0; i < depth; ++i)
        memcpy(block + i * depth, rows + i * n + top, depth * sizeof(T));
      definite &= factor_in_place(block, depth, depth);
      for (int64_t i = 0; i < depth; ++i) {
        memset(rows + i * n, 0, top * sizeof(T));
        memcpy(rows + i * n + top, block + i * depth, depth * sizeof(T));
      }
      parallel(pool, strips - next, 0, [&](int64_t task, void*) {
        const int64_t s = next + task, left = s * S::kWidth;
        T* strip = slab.data + s * S::kStrip;
        slab.pack(top, depth, s, s + 1);
        solve_in_place<T, S::kVectors>(block, depth, depth, strip, S::kWidth, true);
        for (int64_t i = 0; i < depth; ++i)
          memcpy(rows + i * n + left, strip + i * S::kWidth, min(S::kWidth, n - left) * sizeof(T));
      });
      parallel(pool, strips - next, 0,
               [&](int64_t task, void*) { slab.update(next + task, depth, g, [] {}); });
    }
  });
  return definite;
}

// The R of an (n, n) matrix, from its upper triangle.
template <typename T>
void cholesky_factor(const Small& p, Pool& pool) {
  factor(static_cast<T*>(memcpy(p.out, p.in, p.rows * p.rows * sizeof(T))), p.rows, pool);
}

// For each row of a square matrix scaled to a unit diagonal: the sums of the squares, off the
// diagonal, of its entries and of their differences from their mirror images.
template <typename T>
void asymmetry(const Small& p, Pool& pool) {
  constexpr int L = kLanes<T>;
  const int64_t n = p.rows;
  const T* m = static_cast<const T*>(p.in);
  T* out = static_cast<T*>(p.out);
  with_buffer(pool, n * sizeof(T), [&](void* memory) {
    T* units = static_cast<T*>(memory);
    for (int64_t i = 0; i < n; ++i) units[i] = 1 / __builtin_sqrt(m[i * n + i]);
    in_bands(pool, n, [&](int64_t begin, int64_t end) {
      for (int64_t j = begin; j < end; j += L) {
        const Vec<T> own = load(units + j, n - j);
        Vec<T> entries = {}, differences = {};
        for (int64_t top = 0; top < n; top += L) {
          Vec<T> rows[L];
        UNROLL for (int r = 0; r < L; ++r)
            rows[r] = j + r < n ? load(m + (j + r) * n + top, n - top) : Vec<T>{};
          transpose<T>(rows);
          for (int64_t i = top; i < min(n, top + L); ++i) {
            const Vec<T> entry = rows[i - top] * own * units[i];
            const Vec<T> difference = (rows[i - top] - load(m + i * n + j, n - j)) * own * units[i];
            entries += entry * entry, differences += difference * difference;
          }
        }
        store(out + j, entries - 1, n - j), store(out + n + j, differences, n - j);
      }
    });
  });
}

// (n, n) to (2n, n): R, then its inverse.
template <typename T>
void cholesky(const Small& p, Pool& pool) {
  cholesky_factor<T>(p, pool);
  T* r = static_cast<T*>(p.out);
  invert(r, p.rows, p.rows, r + p.rows * p.rows);
}

// For one column the vectors run along the rows of R instead.
template <typename T>
void substitute(const Triangular& p, Pool&) {
  constexpr int L = kLanes<T>;
  const int64_t n = p.n;
  const T* r = static_cast<const T*>(p.factor);
  T* x = static_cast<T*>(memmove(p.out, p.in, n * p.width * sizeof(T)));
  if (p.width > 1) return solve_in_place(r, n, n, x, p.width, p.adjoint);
  for (int64_t done = 0; done < n; done += L) {
    const int64_t rows = min(L, n - done), top = p.adjoint ? done : n - done - rows;
    const T* block = r + top * n + top;
    T* y = x + top;
    if (p.adjoint) eliminate<T, 1>(y, y, x, 0, 1, r + top, top, n, rows, 1);
    for (int64_t i = 0; !p.adjoint && i < rows; ++i)
      y[i] -= dot(block + i * n + rows, y + rows, done);
    const int64_t step = p.adjoint ? 1 : -1, down = p.adjoint ? 1 : n, across = p.adjoint ? n : 1;
    for (int64_t first = p.adjoint ? 0 : rows - 1, i = first; i >= 0 && i < rows; i += step) {
      T rest = y[i];
      for (int64_t k = first; k != i; k += step) rest -= block[i * down + k * across] * y[k];
      y[i] = rest * (1 / block[i * n + i]);
    }
  }
}

}  // namespace
}  // namespace jsketch
