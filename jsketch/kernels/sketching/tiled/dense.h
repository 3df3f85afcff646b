// The tiled sketch of dense data, and its adjoint, shared out among threads. See dense.py.
#pragma once

#include "mixing.h"

namespace jsketch {
namespace {

constexpr int64_t kPanelBytes = 4096;

// The data's columns, as tiles of the stream.
struct TiledAxis {
  const AxisMap& p;
  const TileLayout layout{p.seed};
  const int64_t lead = start_of(p.seed) % kTileLength, tiles = ceil_div(lead + p.d, kTileLength);
  const int64_t chunk = int64_t(1) << layout.chunk_bits;
  const int64_t sign_bytes = round_up(min(tiles, chunk), 16) * sizeof(TileSigns);

  // Calls visit(span) for the part of the tiles [tile, end) in each chunk.
  template <typename Visit>
  void each_span(int64_t tile, int64_t end, void* memory, const Visit& visit) const {
    TileSigns* signs = static_cast<TileSigns*>(memory);
    Winding winding{layout};
    while (tile < end) {
      const uint64_t first = start_of(p.seed) / kTileLength + tile;
      const int64_t count = min(end - tile, chunk - first % chunk);
      for (int64_t i = 0; i < count; i += kWords) {
        fill_tile_signs(p.seed, first + i, iota<uint32_t>(), signs + i);
      }
      winding.go_to(first);
      visit(TileSpan{winding, signs, first, count, tile * kTileLength - lead, p.d});
      tile += count;
    }
  }
};

// The width of a panel: a whole row if it can be, but narrower if threads would be idle.
// Panels change no sum.
template <typename T>
int64_t panel_width(int64_t inner, int64_t wanted) {
  const int64_t bytes = inner * sizeof(T);
  const int64_t panels = max(ceil_div(bytes, kPanelBytes), min(wanted, bytes / 256));
  return round_up(ceil_div(inner, panels), kLine<T>);
}

// For one wide matrix. The bins of the first lap share no row, so each is a task, and no
// thread needs a result of its own. The few others follow.
template <typename T>
void tiled_by_bins(const TiledAxis& axis, Pool& pool) {
  const AxisMap& p = axis.p;
  T* out = static_cast<T*>(p.out);
  parallel(pool, p.t, 0,
           [&](int64_t i, void*) { memset(out + i * p.inner, 0, p.inner * sizeof(T)); });
  auto add = [&](const TileSpan& span, int64_t first, int64_t sets, int64_t each) {
    const int64_t pitch = panel_width<T>(p.inner, ceil_div(pool.threads, sets));
    const int64_t vectors = pitch / kLanes<T> * TiledPanel<T>::kPitch;
    const int64_t tasks = sets * ceil_div(p.inner, pitch);
    parallel(pool, tasks, 2 * vectors * kBytes, [&](int64_t task, void* memory) {
      const int64_t low = first + task % sets * each, left = task / sets * pitch;
      Vec<T>* work = static_cast<Vec<T>*>(memory);
      const TiledPanel<T> panel{span, p.inner, min(pitch, p.inner - left), work, work + vectors};
      with_input<T>(p, left, [&](auto* x) { panel.sketch(x, out + left, low, low + each); });
    });
  };
  with_buffer(pool, axis.sign_bytes, [&](void* signs) {
    axis.each_span(0, axis.tiles, signs, [&](const TileSpan& span) {
      const int64_t whole_bins = axis.layout.t / kTileLength;
      add(span, 0, whole_bins, 1), add(span, whole_bins, 1, axis.layout.bins - whole_bins);
    });
  });
}

template <typename T>
void tiled(const AxisMap& p, Pool& pool) {
  const TiledAxis axis{p};
  const int64_t tiles = axis.tiles, bins = axis.layout.bins;
  if (!p.adjoint && p.outer == 1 && p.inner >= 256 && bins >= 11 && tiles >= bins) {
    return tiled_by_bins<T>(axis, pool);
  }
  const T* in = static_cast<const T*>(p.in);
  T* out = static_cast<T*>(p.out);

  // A task takes a panel of several slabs, which share the signs.
  const bool run = p.inner <= 4;
  const int64_t batch = run ? min(16, ceil_div(p.outer, 16)) : 1,
                batches = ceil_div(p.outer, batch);
  const int64_t size = p.outer * p.t * p.inner;
  const int64_t least = batches * ceil_div(p.inner * sizeof(T), kPanelBytes);
  const int64_t parts = p.adjoint ? min(ceil_div(tiles, 16), ceil_div(4 * pool.threads, least))
                                  : count_parts(least, p.d, p.t, size);
  const int64_t pitch = panel_width<T>(p.inner, ceil_div(pool.threads, batches * parts));
  const int64_t panels = ceil_div(p.inner, pitch);
  const int64_t vectors =
      (run ? min(tiles, bins) * kTileLength : pitch * TiledPanel<T>::kPitch) / kLanes<T>;

  sum_parts(pool, out, size, p.adjoint ? 1 : parts, [&](const auto& into) {
    const size_t scratch = axis.sign_bytes + (run ? 1 : 2) * vectors * kBytes;
    parallel(pool, batches * panels * parts, scratch, [&](int64_t task, void* memory) {
      const int64_t part = task % parts, left = task / parts % panels * pitch;
      const int64_t top = task / parts / panels * batch, bottom = min(p.outer, top + batch);
      const int64_t width = min(pitch, p.inner - left);
      Vec<T>* work = reinterpret_cast<Vec<T>*>(static_cast<char*>(memory) + axis.sign_bytes);
      T* to = p.adjoint ? out : into(part);
      if (!p.adjoint) {
        const int64_t rows = (bottom - top) * p.t, at_once = panels == 1 ? rows : 1;
        for (int64_t i = top * p.t; i < bottom * p.t; i += at_once) {
          memset(to + i * p.inner + left, 0, at_once * width * sizeof(T));
        }
      }
      auto apply = [&](const auto& piece, int64_t o, int64_t column) {
        const int64_t long_at = o * p.d * p.inner + column, short_at = o * p.t * p.inner + column;
        if (p.adjoint) piece.unsketch(in + short_at, to + long_at);
        else with_input<T>(p, long_at, [&](auto* x) { piece.sketch(x, to + short_at); });
      };
      const int64_t begin = tiles * part / parts, end = tiles * (part + 1) / parts;
      axis.each_span(begin, end, memory, [&](const TileSpan& span) {
        for (int64_t o = top; o < bottom; ++o) {
          if (!run) apply(TiledPanel<T>{span, p.inner, width, work, work + vectors}, o, left);
          for (int64_t column = 0; run && column < p.inner; ++column) {
            apply(TiledRun<T>{span, p.inner, reinterpret_cast<T*>(work)}, o, column);
          }
        }
      });
    });
  });
}

}  // namespace
}  // namespace jsketch
