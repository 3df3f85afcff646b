// Products of a sparse matrix with a dense one. See coo.py.
#pragma once

#include "runtime/simd.h"

namespace jsketch {
namespace {

// Calls visit(entries, count) on batches of the entries in [begin, end) that are not padding
// and whose kept index has the bits `wanted` under `mask`.
template <typename Visit>
void each_batch(const Coo& p, int64_t begin, int64_t end, uint32_t mask, uint32_t wanted,
                const Visit& visit) {
  const int32_t *kept = p.kept, *summed = p.summed;
  const int64_t kept_size = p.kept_size, summed_size = p.summed_size;
  int64_t entries[kChunk], count = 0;
  for (int64_t e = begin; e < end; ++e) {
    const uint32_t i = kept[e], j = summed[e];
    entries[count] = e;
    count += ((i & mask) == wanted) & (i < kept_size) & (j < summed_size);
    if (count == kChunk) visit(entries, count), count = 0;
  }
  visit(entries, count);
}

// Runs of about a huge page, so that each is first touched by its owner, but 64 of them at least.
INLINE int run_bits(const Coo& p, int64_t row_bytes) {
  int bits = row_bytes < 64 ? 8 : 4;
  while (row_bytes << bits < (2 << 20) && int64_t(128) << bits <= p.kept_size) ++bits;
  return bits;
}

// Each thread owns interleaved runs of the kept index and visits their entries in stored
// order, so no two write to one place and the sums do not depend on how many there are.
// Calls clear(first, count) on each run, then visit(entries, count) on batches of entries.
template <typename Clear, typename Visit>
void by_owner(const Coo& p, Pool& pool, int bits, const Clear& clear, const Visit& visit) {
  uint32_t owners = 1;
  while (2 * owners <= min(pool.threads, 8) && owners * 8192 < p.count) owners *= 2;
  parallel(pool, owners, 0, [&](int64_t owner, void*) {
    for (int64_t i = owner << bits; i < p.kept_size; i += int64_t(owners) << bits) {
      clear(i, min(1 << bits, p.kept_size - i));
    }
    each_batch(p, 0, p.count, (owners - 1) << bits, owner << bits, visit);
  });
}

// Adds the entries' products to the result from column c on, `Vectors` vectors at a time. A run
// of entries with one kept index is summed in registers.
template <typename T, int Vectors = 8>
void add_products(const Coo& p, T* out, const int64_t* entries, int64_t count, int64_t c = 0) {
  constexpr int L = kLanes<T>;
  const T *values = static_cast<const T*>(p.values), *dense = static_cast<const T*>(p.dense);
  const int32_t *kept = p.kept, *summed = p.summed;
  const int64_t width = p.width;
  auto ask = [&](const T* row) {
    UNROLL for (int v = 0; v < Vectors; v += kLineVectors)
      __builtin_prefetch(row + c + v * L);
  };
  for (; c + Vectors * L <= width; c += Vectors * L) {
    for (int64_t i = 0; i < count;) {
      const int32_t row = kept[entries[i]];
      Vec<T> sum[Vectors];
      UNROLL for (int v = 0; v < Vectors; ++v)
        sum[v] = load(out + row * width + c + v * L);
      ask(out + kept[entries[min(i + 8, count - 1)]] * width);
      do {
        const T *from = dense + summed[entries[i]] * width + c, value = values[entries[i]];
        ask(dense + summed[entries[min(i + 8, count - 1)]] * width);
        UNROLL for (int v = 0; v < Vectors; ++v)
          sum[v] += value * load(from + v * L);
      } while (++i < count && kept[entries[i]] == row);
      UNROLL for (int v = 0; v < Vectors; ++v)
        store(out + row * width + c + v * L, sum[v]);
    }
  }
  if constexpr (Vectors > 1) return add_products<T, Vectors / 2>(p, out, entries, count, c);
  for (; c < width; ++c) {
    for (int64_t i = 0; i < count; ++i) {
      const int64_t e = entries[i];
      out[kept[e] * width + c] += values[e] * dense[summed[e] * width + c];
    }
  }
}

template <typename T>
void coo_product(const Coo& p, Pool& pool) {
  T* out = static_cast<T*>(p.out);
  const int64_t width = p.width, size = p.kept_size * width;
  // A small result is cheap to keep several of, and that shares out frequent indices evenly.
  const int64_t parts =
      min(min(8, (1 << 22) / size), p.count / max(8192, 16 * p.kept_size)) / 2 * 2;
  if (parts) {
    return sum_parts(pool, out, size, parts, [&](const auto& into) {
      parallel(pool, parts, 0, [&](int64_t part, void*) {
        memset(into(part), 0, size * sizeof(T));
        auto add = [&](const int64_t* at, int64_t count) {
          add_products(p, into(part), at, count);
        };
        each_batch(p, p.count * part / parts, p.count * (part + 1) / parts, 0, 0, add);
      });
    });
  }
  auto clear = [&](int64_t first, int64_t count) {
    memset(out + first * width, 0, count * width * sizeof(T));
  };
  auto add = [&](const int64_t* at, int64_t count) { add_products(p, out, at, count); };
  by_owner(p, pool, run_bits(p, width * sizeof(T)), clear, add);
}

}  // namespace
}  // namespace jsketch
