// The signs of singular vectors, and their columns multiplied by those. See signs.py.
#pragma once

#include "runtime/simd.h"

namespace jsketch {
namespace {

// For each column, the sign of the first entry that is nearly the largest in magnitude.
template <typename T>
void column_signs(const Small& p, Pool& pool) {
  constexpr int L = kLanes<T>;
  const int64_t n = p.rows, k = p.columns, vectors = ceil_div(k, L);
  const T* in = static_cast<const T*>(p.in);
  with_buffer(pool, 2 * vectors * kBytes, [&](void* memory) {
    Vec<T>*largest = static_cast<Vec<T>*>(memory), *chosen = largest + vectors;
    auto entries = [=](int64_t i, int64_t v) { return load(in + i * k + v * L, k - v * L); };
    auto size = [](Vec<T> x) { return x < 0 ? -x : x; };
    for (int64_t v = 0; v < vectors; ++v) chosen[v] = entries(0, v), largest[v] = size(chosen[v]);
    for (int64_t i = 1; i < n; ++i) {
      for (int64_t v = 0; v < vectors; ++v) {
        const Vec<T> x = size(entries(i, v));
        largest[v] = x > largest[v] ? x : largest[v];
      }
    }
    for (int64_t i = n - 1; i >= 0; --i) {
      for (int64_t v = 0; v < vectors; ++v) {
        const Vec<T> x = entries(i, v);
        chosen[v] = size(x) >= T(1 - 3e-5) * largest[v] ? x : chosen[v];
      }
    }
    for (int64_t j = 0; j < k; ++j) {
      const T x = chosen[j / L][j % L];
      static_cast<T*>(p.out)[j] = x > 0 ? 1 : x < 0 ? -1 : x;
    }
  });
}

// The columns of the matrix times the factors `in`, and then transposed if `backward`.
template <typename T>
void scale_columns(const Tall& p, Pool& pool) {
  constexpr int L = kLanes<T>, kRows = 256;
  const T *in = static_cast<const T*>(p.matrix), *factors = static_cast<const T*>(p.in);
  T* out = static_cast<T*>(p.out);
  const int64_t n = p.n, k = p.m;
  auto scaled = [=](int64_t i, int64_t j) {
    return load(in + i * k + j, k - j) * load(factors + j, k - j);
  };
  parallel(pool, ceil_div(n, kRows), 0, [&](int64_t task, void*) {
    const int64_t first = task * kRows, end = min(n, first + kRows);
    for (int64_t i = first; !p.backward && i < end; ++i) {
      for (int64_t j = 0; j < k; j += L) store(out + i * k + j, scaled(i, j), k - j);
    }
    for (int64_t j = 0; p.backward && j < k; j += L) {
      for (int64_t i = first; i < end; i += L) {
        Vec<T> tile[L];
        UNROLL for (int r = 0; r < L; ++r)
          tile[r] = i + r < n ? scaled(i + r, j) : Vec<T>{};
        transpose<T>(tile);
        for (int64_t c = 0; c < min(L, k - j); ++c) store(out + (j + c) * n + i, tile[c], n - i);
      }
    }
  });
}

}  // namespace
}  // namespace jsketch
