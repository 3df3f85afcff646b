// The sparse sign sketch of a sparse matrix. See sparse_sign.py.
#pragma once

#include "products/coo.h"
#include "sparse_sign_entries.h"

namespace jsketch {
namespace {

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
  by_owner<kChunk>(p, pool, p.kept_first ? run_bits(p, p.width * sizeof(T)) : 8, clear,
                   [&](const int64_t* entries, int64_t count) {
                     uint32_t columns[kChunk] = {};
                     for (int64_t i = 0; i < count; ++i) columns[i] = p.summed[entries[i]];
                     for (int64_t group = 0; group < S.groups; ++group) {
                       Codes codes;
                       S.fill(codes, group, 0, count, [&](int64_t j) { return load(columns + j); });
                       const int slots = S.slots(group);
                       for (int64_t i = 0; i < count; ++i) {
                         const int64_t next = min(i + 16, count - 1);
                         T *to = out + p.kept[entries[i]] * kept_step,
                           *ahead = out + p.kept[entries[next]] * kept_step;
                         for (int s = 0; s < slots; ++s) {
                           __builtin_prefetch(ahead + (codes.slot[s][next] >> 1) * row_step);
                           to[(codes.slot[s][i] >> 1) * row_step] +=
                               S.value[codes.slot[s][i] & 1] * values[entries[i]];
                         }
                       }
                     }
                   });
}

}  // namespace
}  // namespace jsketch
