// Chooses the route for a sparse sign sketch of dense data, and shares out its work.
#pragma once

#include "sparse_sign_rows.h"
#include "sparse_sign_tiles.h"

namespace jsketch {
namespace {

// Threads that share a short row read memory badly. So a lone slab is cut along its length sooner
// than for other sketches, and into an even number of pieces, so that two threads end together.
int64_t sparse_sign_parts(const AxisMap& p, int64_t slabs, int64_t row_bytes, int64_t size) {
  const int64_t parts = count_parts(slabs, p.d, p.t, size), even = round_up(parts, 2);
  const bool repaid = parts > 1 || (row_bytes < 4096 && p.d >= max(4 * p.t, 16384));
  return slabs == 1 && repaid && even <= kPartEntries / size ? even : parts;
}

template <typename T>
void sparse_sign(const AxisMap& p, Pool& pool) {
  const T* in = static_cast<const T*>(p.in);
  T* out = static_cast<T*>(p.out);
  Entries<T> S(p.seed, p.terms);
  const int64_t row_bytes = p.inner * sizeof(T);
  if (!p.adjoint && S.nnz == 1 && row_bytes >= 1024 && p.t * row_bytes > (1 << 19) &&
      p.d <= (1 << 21)) {
    return with_input<T>(p, 0, [&](auto* x) { sketch_sorted(S, p, x, pool); });
  }

  const bool tiled = p.inner == 1 && p.outer >= 4 && p.t <= (1 << 18);
  const int64_t height = tiled ? kLine<T> : 1, slabs = ceil_div(p.outer, height);
  const int64_t size = p.outer * p.t * p.inner, chunks = ceil_div(p.d, kChunk);
  const int64_t parts = p.adjoint ? min(chunks, ceil_div(8 * pool.threads, slabs))
                                  : sparse_sign_parts(p, slabs, row_bytes, size);

  // Long rows are cut into panels, to occupy every thread and to keep a task's sums within half of
  // the last cache. Memory serves runs of under eight lines so slowly that a smaller cache never
  // repays them. Panels share no sums and end on whole lines, so they do not affect the rounding.
  const int64_t lines = ceil_div(p.inner, kLine<T>);
  const int64_t cached_lines = max(pool.caches.second, pool.caches.last / 2) / sizeof(Line<T>);
  const int64_t wanted =
      max(ceil_div(pool.threads, slabs * parts), ceil_div(p.t * lines, max(1, cached_lines)));
  const int64_t panels = p.adjoint ? 1 : max(1, min(wanted, lines / 8));
  // A panel's sums are kept apart at an odd pitch, which uses every set of a cache.
  const int64_t pitch = (ceil_div(lines, panels) | 1) * kLine<T>;
  const size_t scratch =
      tiled ? round_up(p.t, kLine<T>) * sizeof(Line<T>) : (panels > 1) * p.t * pitch * sizeof(T);

  auto run = [&](const auto& into) {
    parallel(pool, slabs * panels * parts, scratch, [&](int64_t task, void* memory) {
      const int64_t part = task % parts, panel = task / parts % panels;
      const int64_t o = task / parts / panels * height, rows = min(height, p.outer - o);
      const int64_t begin = chunks * part / parts * kChunk;
      const int64_t end = min(p.d, chunks * (part + 1) / parts * kChunk);
      const int64_t long_at = o * p.d * p.inner, short_at = o * p.t * p.inner;
      Line<T>* sums = static_cast<Line<T>*>(memory);
      if (p.adjoint) {
        if (tiled) return unsketch_tile(S, p, in + short_at, out + long_at, rows, begin, end, sums);
        return unsketch_rows(S, in + short_at, out + long_at, p.inner, begin, end);
      }
      T* y = into(part) + short_at;
      if (tiled) {
        return with_input<T>(p, long_at,
                             [&](auto* x) { sketch_tile(S, p, x, y, rows, begin, end, sums); });
      }
      const int64_t left = lines * panel / panels * kLine<T>;
      const int64_t width = min(p.inner, lines * (panel + 1) / panels * kLine<T>) - left;
      const int64_t stride = panels == 1 ? width : pitch;
      T* own = static_cast<T*>(memset(panels == 1 ? y : memory, 0, p.t * stride * sizeof(T)));
      with_input<T>(p, long_at + left,
                    [&](auto* x) { sketch_rows(S, x, p.inner, own, stride, width, begin, end); });
      for (int64_t i = 0; panels > 1 && i < p.t; ++i)
        memcpy(y + i * p.inner + left, own + i * pitch, width * sizeof(T));
    });
  };

  const int64_t blocks = chunks * S.groups;
  const bool tabled = slabs * panels > 2 && blocks * sizeof(Codes) <= (16 << 20);
  with_buffer(pool, tabled ? blocks * sizeof(Codes) : 0, [&](void* table) {
    if (tabled) {
      S.table = static_cast<Codes*>(table);
      parallel(pool, blocks, 0, [&](int64_t i, void*) {
        S.fill(S.table[i], i % S.groups, i / S.groups * kChunk, kChunk);
      });
    }
    sum_parts(pool, out, size, p.adjoint ? 1 : parts, run);
  });
}

}  // namespace
}  // namespace jsketch
