// The Gram matrix of a large matrix's columns or rows, as a symmetric rank-k update. See tall.py.
#pragma once

#include "runtime/simd.h"

namespace jsketch {
namespace {

// A slab of kDepth summed indices is packed once, into strips that serve as both factors. The
// shift is subtracted on the way, so centred data is never stored.
template <typename T>
struct Slab {
  static constexpr int L = kLanes<T>, kVectors = 3, kWidth = kVectors * L, kDepth = 192;
  static constexpr int kRows = kBytes == 64 ? 8 : kBytes == 32 ? 4 : 3;  // of a tile
  static constexpr int64_t kStrip = kDepth * kWidth;
  const Tall& p;
  T* data;
  T sign = 1;  // of what `update` adds

  int64_t order() const { return p.backward ? p.m : p.n; }
  int64_t length() const { return p.backward ? p.n : p.m; }
  int64_t strips() const { return ceil_div(order(), kWidth); }

  // When the columns are the result's, lanes past the end of a row do no harm.
  Vec<T> read(int64_t i, int64_t j, Vec<T> last_shift) const {
    if (i >= p.n || j >= p.m) return Vec<T>{};
    const T* from = static_cast<const T*>(p.matrix) + i * p.stride + j;
    const T* shift = static_cast<const T*>(p.shift);
    const Vec<T> v = p.backward && i + L < p.n ? load(from) : load(from, p.m - j);
    if (!shift) return v;
    return p.shift_rows ? v - shift[i] : v - (j + L <= p.m ? load(shift + j) : last_shift);
  }

  // Strips [begin, end) of the slab at `first`. Lanes past the order are never written out.
  void pack(int64_t first, int64_t depth, int64_t begin, int64_t end) const {
    Vec<T> last = {};
    if (p.shift && !p.shift_rows)
      last = load(static_cast<const T*>(p.shift) + p.m / L * L, p.m % L);
    for (int64_t k = 0; p.backward && k < depth; ++k) {
      for (int64_t s = begin; s < end; ++s) {
        UNROLL for (int v = 0; v < kVectors; ++v)
          store(data + s * kStrip + k * kWidth + v * L, read(first + k, s * kWidth + v * L, last));
      }
    }
    for (int64_t i = begin * kWidth; !p.backward && i < end * kWidth; i += L) {
      for (int64_t k = 0; k < depth; k += L) {
        Vec<T> tile[L];
        UNROLL for (int r = 0; r < L; ++r)
          tile[r] = read(i + r, first + k, last);
        transpose<T>(tile);
        UNROLL for (int r = 0; r < L; ++r)
          store(data + i / kWidth * kStrip + (k + r) * kWidth + i % kWidth, tile[r]);
      }
    }
  }

  template <int Vectors = kVectors>
  void tile(int64_t i, int64_t j, int64_t vectors, int64_t depth, T* out) const {
    if constexpr (Vectors > 1) {
      if (vectors < Vectors) return tile<Vectors - 1>(i, j, vectors, depth, out);
    }
    const T *a = data + i / kWidth * kStrip + i % kWidth,
            *b = data + j / kWidth * kStrip + j % kWidth;
    const int64_t m = order();
    Vec<T> sum[kRows][Vectors] = {};
    UNROLL for (int r = 0; r < kRows; ++r) {
      __builtin_prefetch(out + (i + r) * m + j);
      __builtin_prefetch(out + (i + r) * m + j + Vectors * L - 1);
    }
    _Pragma("GCC unroll 4") for (int64_t k = 0; k < depth; ++k, a += kWidth, b += kWidth) {
      Vec<T> row[Vectors];
      UNROLL for (int v = 0; v < Vectors; ++v)
        row[v] = load(b + v * L);
      UNROLL for (int r = 0; r < kRows; ++r) {
        UNROLL for (int v = 0; v < Vectors; ++v)
          sum[r][v] += a[r] * row[v];
      }
    }
    UNROLL for (int r = 0; r < kRows; ++r) {
      UNROLL for (int v = 0; v < Vectors; ++v) {
        T* to = out + (i + r) * m + j + v * L;
        const int64_t left = m - j - v * L;
        if (i + r < m) store(to, load(to, left) + sign * sum[r][v], left);
      }
    }
  }

  // Asks for `count` cache lines of the slab at `first`, from where the last call stopped.
  void prefetch(int64_t first, int64_t count, int64_t& row, int64_t& at) const {
    const int64_t rows = p.backward ? kDepth : p.n, length = p.backward ? p.m : kDepth;
    const T* corner = static_cast<const T*>(p.matrix) + first * (p.backward ? p.stride : 1);
    for (; count > 0 && row < rows; --count) {
      __builtin_prefetch(corner + row * p.stride + at, 0, 2);
      if ((at += kLine<T>) >= length) at = 0, ++row;
    }
  }

  // Adds to the rows of one strip, from the diagonal on, and calls `between` after each tile.
  template <typename Between>
  void update(int64_t strip, int64_t depth, T* out, const Between& between) const {
    const int64_t m = order(), top = strip * kWidth, bottom = min(m, top + kWidth);
    for (int64_t left = top; left < m; left += kWidth) {
      for (int64_t i = top; i < bottom; i += kRows) {
        const int64_t j = max(left, i / L * L);
        tile(i, j, ceil_div(min(m, left + kWidth) - j, L), depth, out);
        between();
      }
    }
  }
};

// pack(slab, first, depth, begin, end) does what Slab::pack does. With it, `p` may have no matrix.
template <typename T, typename Pack>
void symmetric_update(const Tall& p, Pool& pool, const Pack& pack) {
  using S = Slab<T>;
  T* out = static_cast<T*>(p.out);
  const S shape{p, nullptr};
  const int64_t m = shape.order(), d = shape.length(), strips = shape.strips();
  const int64_t slabs = ceil_div(d, S::kDepth), bytes = strips * S::kStrip * sizeof(T);
  // A small result takes too little arithmetic to hide the reading of the next slab.
  const int64_t tiles = ceil_div(m, S::kRows) * (strips + 1) / 2;
  const bool hidden = m > 384 || slabs == 1 || !p.matrix;
  const int64_t lines = hidden ? 0 : ceil_div(S::kDepth * ceil_div(m, kLine<T>), tiles);
  // Threads share out the slabs if a result for each is cheap, and otherwise each slab's strips.
  const int64_t parts = m > 1024 ? 1 : max(1, min(min(64, (1 << 22) / (m * m)), slabs / 8) / 2 * 2);
  sum_parts(pool, out, m * m, parts, [&](const auto& into) {
    parallel(pool, parts, bytes, [&](int64_t part, void* memory) {
      const S slab{p, static_cast<T*>(memory)};
      T* sums = into(part);
      memset(sums, 0, m * m * sizeof(T));
      for (int64_t at = slabs * part / parts; at < slabs * (part + 1) / parts; ++at) {
        const int64_t first = at * S::kDepth, depth = min(S::kDepth, d - first);
        if (parts > 1 || m < 192) {
          pack(slab, first, depth, 0, strips);
          int64_t row = 0, column = 0;
          auto ask = [&] { slab.prefetch(first + S::kDepth, lines, row, column); };
          for (int64_t s = 0; s < strips; ++s) slab.update(s, depth, sums, ask);
          continue;
        }
        parallel(pool, ceil_div(strips, 8), 0, [&](int64_t task, void*) {
          pack(slab, first, depth, 8 * task, min(strips, 8 * task + 8));
        });
        parallel(pool, strips, 0, [&](int64_t s, void*) { slab.update(s, depth, sums, [] {}); });
      }
    });
  });
  parallel(pool, ceil_div(m, 32), 0, [&](int64_t task, void*) {
    for (int64_t j = 0; j < min(m, 32 * task + 32); ++j) {
      for (int64_t i = max(j + 1, 32 * task); i < min(m, 32 * task + 32); ++i) {
        out[i * m + j] = out[j * m + i];
      }
    }
  });
}

// A^T A if `backward`, and otherwise A A^T.
template <typename T>
void gram_matrix(const Tall& p, Pool& pool) {
  symmetric_update<T>(p, pool, [](const Slab<T>& slab, auto... range) { slab.pack(range...); });
}

}  // namespace
}  // namespace jsketch
