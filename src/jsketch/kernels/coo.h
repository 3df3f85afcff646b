// Products of a sparse matrix with a dense one and with a sparse sign sketch. See coo.py.
#pragma once

#include "sparse_sign.h"

namespace jsketch {
namespace {

// Each thread owns interleaved runs of the kept index and visits their entries in stored
// order, so no two write to one place and the sums do not depend on how many there are.
// Calls clear(first, count) on each run, then visit(entries, count) on batches of entries.
template <typename Clear, typename Visit>
void by_owner(const Coo& p, Pool& pool, int run_bits, const Clear& clear, const Visit& visit) {
  uint32_t owners = 1;
  while (2 * owners <= min(pool.threads, 8) && owners * 8192 < p.count) owners *= 2;
  parallel(pool, owners, 0, [&](int64_t owner, void*) {
    for (int64_t i = owner << run_bits; i < p.kept_size; i += int64_t(owners) << run_bits) {
      clear(i, min(1 << run_bits, p.kept_size - i));
    }
    int64_t entries[kChunk], count = 0;
    for (int64_t e = 0; e < p.count; ++e) {
      const uint32_t kept = p.kept[e], summed = p.summed[e];
      entries[count] = e;
      count += ((kept >> run_bits & (owners - 1)) == owner) & (kept < p.kept_size) &
               (summed < p.summed_size);
      if (count == kChunk) visit(entries, count), count = 0;
    }
    visit(entries, count);
  });
}

template <typename T>
void coo_product(const Coo& p, Pool& pool) {
  const T *values = static_cast<const T*>(p.values), *dense = static_cast<const T*>(p.dense);
  T* out = static_cast<T*>(p.out);
  const int64_t width = p.width;
  auto clear = [&](int64_t first, int64_t count) {
    memset(out + first * width, 0, count * width * sizeof(T));
  };
  by_owner(p, pool, width < 16 ? 8 : 4, clear, [&](const int64_t* entries, int64_t count) {
    for (int64_t i = 0; i < count; ++i) {
      const int64_t e = entries[i], ahead = entries[min(i + 8, count - 1)];
      for (int64_t c = 0; c < min(width, 128); c += 64 / sizeof(T)) {
        __builtin_prefetch(dense + p.summed[ahead] * width + c);
        __builtin_prefetch(out + p.kept[ahead] * width + c);
      }
      axpy(out + p.kept[e] * width, values[e], dense + p.summed[e] * width, width);
    }
  });
}

template <typename T>
void coo_sparse_sign(const Coo& p, Pool& pool) {
  const T* values = static_cast<const T*>(p.values);
  T* out = static_cast<T*>(p.out);
  const SparseSign<T> S(p.seed, p.terms);
  const int64_t kept_step = p.kept_first ? p.width : 1, row_step = p.kept_first ? 1 : p.kept_size;
  auto clear = [&](int64_t first, int64_t count) {
    if (p.kept_first) return (void)memset(out + first * p.width, 0, count * p.width * sizeof(T));
    for (int64_t i = 0; i < p.width; ++i) memset(out + i * row_step + first, 0, count * sizeof(T));
  };
  by_owner(p, pool, p.kept_first ? 4 : 8, clear, [&](const int64_t* entries, int64_t count) {
    uint32_t columns[kChunk] = {};
    for (int64_t i = 0; i < count; ++i) columns[i] = p.summed[entries[i]];
    for (int64_t group = 0; group < S.groups; ++group) {
      Codes codes;
      S.fill(codes, group, 0, count, [&](int64_t j) { return load(columns + j); });
      const int slots = S.slots(group);
      for (int64_t i = 0; i < count; ++i) {
        const int64_t next = min(i + 16, count - 1);
        T *to = out + p.kept[entries[i]] * kept_step, *ahead = out + p.kept[entries[next]] * kept_step;
        for (int s = 0; s < slots; ++s) {
          __builtin_prefetch(ahead + (codes.slot[s][next] >> 1) * row_step);
          to[(codes.slot[s][i] >> 1) * row_step] += S.value[codes.slot[s][i] & 1] * values[entries[i]];
        }
      }
    }
  });
}

}  // namespace
}  // namespace jsketch
