// The tiled sketch of dense data, and its adjoint. See dense.py.
#pragma once

#include "layout.h"

namespace jsketch {
namespace {

// Consecutive tiles of one chunk. Entry j of the first is column offset + j of the data, where
// that exists.
struct TileSpan {
  const Winding& winding;
  const TileSigns* signs;
  uint64_t first;
  int64_t count, offset, d;

  int64_t bins() const { return min(count, winding.layout.bins); }
  int64_t column(int64_t tile) const { return offset + tile * kTileLength; }
  bool is_whole(int64_t tile) const { return column(tile) >= 0 && column(tile + 1) <= d; }
  bool has(int64_t column) const { return column >= 0 && column < d; }

  // The runs of rows for the bin that this tile of the span goes to.
  template <typename Visit>
  INLINE void each_run(int64_t tile, const Visit& visit) const {
    winding.each_run(winding.layout.bin(first + tile), visit);
  }
};

// One vector of data, whose entries lie `step` apart. A tile is mixed in registers.
template <typename T>
struct TiledRun {
  const TileSpan& span;
  int64_t step;
  T* sums;  // 128 for each bin
  static constexpr int L = kLanes<T>, N = kTileLength / L;

  template <typename Write>
  static INLINE void mix(const T* from, const uint32_t* first, const uint32_t* second,
                         const Write& write) {
    Vec<T> v[N];
    UNROLL for (int i = 0; i < N; ++i)
      v[i] = mix_lanes<T>(with_signs<T>(load(from + i * L), first, i * L));
    mix_vectors<T, N>(v);
    UNROLL for (int i = 0; i < N; ++i)
      write(i * L, with_signs<T>(v[i], second, i * L));
  }

  void sketch(const T* x, T* y) const {
    const int64_t bins = span.bins();
    memset(sums, 0, bins * kTileLength * sizeof(T));
    for (int64_t tile = 0, bin = 0; tile < span.count; ++tile, bin = bin + 1 < bins ? bin + 1 : 0) {
      const int64_t at = span.column(tile);
      T copy[kTileLength], *sum = sums + bin * kTileLength;
      const T* from = copy;
      if (step == 1 && span.is_whole(tile)) {
        from = x + at;
        UNROLL for (int j = 0; j < kTileLength; j += kLine<T>)
          __builtin_prefetch(from + j + 4096 / sizeof(T), 0, 2);
      } else {
        for (int64_t j = 0; j < kTileLength; ++j)
          copy[j] = span.has(at + j) ? x[(at + j) * step] : 0;
      }
      mix(from, span.signs[tile].before, span.signs[tile].after,
          [=](int64_t j, Vec<T> v) { store(sum + j, load(sum + j) + v); });
    }
    for (int64_t bin = 0; bin < bins; ++bin) {
      span.each_run(bin, [&](int64_t i, int64_t row, int64_t count) {
        const T* sum = sums + bin * kTileLength + i;
        if (step == 1) return axpy(y + row, T(kTileScale), sum, count);
        for (int64_t k = 0; k < count; ++k) y[(row + k) * step] += T(kTileScale) * sum[k];
      });
    }
  }

  void unsketch(const T* y, T* x) const {
    const int64_t bins = span.bins();
    for (int64_t bin = 0; bin < bins; ++bin) {
      span.each_run(bin, [&](int64_t i, int64_t row, int64_t count) {
        T* sum = sums + bin * kTileLength + i;
        for (int64_t k = 0; k < count; ++k) sum[k] = T(kTileScale) * y[(row + k) * step];
      });
    }
    for (int64_t tile = 0, bin = 0; tile < span.count; ++tile, bin = bin + 1 < bins ? bin + 1 : 0) {
      const int64_t at = span.column(tile);
      T copy[kTileLength], *to = step == 1 && span.is_whole(tile) ? x + at : copy;
      mix(sums + bin * kTileLength, span.signs[tile].after, span.signs[tile].before,
          [=](int64_t j, Vec<T> v) { store(to + j, v); });
      for (int64_t j = 0; to == copy && j < kTileLength; ++j) {
        if (span.has(at + j)) x[(at + j) * step] = copy[j];
      }
    }
  }
};

// `width` columns of data whose rows lie `step` apart, a bin at a time. A tile is mixed in two
// passes: over eight neighbouring rows, as they are read or written, and over sixteen distant ones.
template <typename T>
struct TiledPanel {
  const TileSpan& span;
  int64_t step, width;
  Vec<T>*work, *sums;  // for each vector of a row, a column of kPitch
  static constexpr int L = kLanes<T>;
  static constexpr int64_t kPitch = kTileLength + 8;  // a power of two would defeat the cache

  static void expand(const uint32_t* bits, T* to) {
    for (int j = 0; j < kTileLength; j += L) store(to + j, with_signs<T>(Vec<T>{} + T(1), bits, j));
  }

  // Mixes eight rows, given by read(i).
  template <typename Read>
  static INLINE void mix_eight(const T* sign, Vec<T>* to, const Read& read) {
    Vec<T> v[8];
    UNROLL for (int i = 0; i < 8; ++i)
      v[i] = sign[i] * read(i);
    mix_vectors<T, 8>(v);
    UNROLL for (int i = 0; i < 8; ++i)
      to[i] = v[i];
  }

  // A strip's work stays in the first cache. Memory is quick only along whole rows, so the `next`
  // tile is asked for in that order, evenly through both passes.
  void add_tile(const T* x, int64_t tile, int64_t next) const {
    constexpr int64_t kStrip = 256 / sizeof(T);
    T before[kTileLength], after[kTileLength];
    expand(span.signs[tile].before, before), expand(span.signs[tile].after, after);
    const int64_t at = span.column(tile), whole = span.is_whole(tile) ? width / L * L : 0;
    const int64_t step = this->step, width = this->width;
    Vec<T>*const work = this->work, *const sums = this->sums;  // copies, which no store can alias
    const T* ahead = x + span.column(next) * step;
    int64_t along = 0;
    auto ask = [&](int vectors) __attribute__((always_inline)) {
      UNROLL for (int i = 0; i < vectors * L; i += kLine<T>)
        __builtin_prefetch(ahead + along + i, 0, 2);
      along += vectors * L;
      if (along >= width) along = 0, ahead += step;
    };
    for (int64_t left = 0; left < width; left += kStrip) {
      const int64_t right = min(width, left + kStrip);
      for (int64_t r = 0; r < kTileLength; r += 8) {
        Vec<T>* to = work + r;
        const T* row = x + (at + r) * step;
        int64_t c = left;
        for (; c < min(right, whole); c += L, to += kPitch) {
          ask(4);
          mix_eight(before + r, to, [=](int i) { return load(row + c + i * step); });
        }
        for (; c < right; c += L, to += kPitch) {
          mix_eight(before + r, to, [&](int i) {
            return load(row + c + i * step, span.has(at + r + i) ? width - c : 0);
          });
        }
      }
      const Vec<T>* from = work;
      for (int64_t c = left; c < right; c += L, from += kPitch) {
        Vec<T>* sum = sums + c / L * kPitch;
        for (int r = 0; r < 8; ++r) {
          ask(8);
          Vec<T> v[16];
          UNROLL for (int i = 0; i < 16; ++i)
            v[i] = from[r + 8 * i];
          mix_vectors<T, 16>(v);
          UNROLL for (int i = 0; i < 16; ++i)
            sum[r + 8 * i] += after[r + 8 * i] * v[i];
        }
      }
    }
  }

  void write_tile(T* x, int64_t tile) const {
    T before[kTileLength], after[kTileLength];
    expand(span.signs[tile].before, before), expand(span.signs[tile].after, after);
    for (int64_t column = 0; column < ceil_div(width, L) * kPitch; column += kPitch) {
      for (int r = 0; r < 8; ++r) {
        Vec<T> v[16];
        UNROLL for (int i = 0; i < 16; ++i)
          v[i] = after[r + 8 * i] * sums[column + r + 8 * i];
        mix_vectors<T, 16>(v);
        UNROLL for (int i = 0; i < 16; ++i)
          work[column + r + 8 * i] = v[i];
      }
    }
    const int64_t at = span.column(tile);
    for (int64_t r = 0; r < kTileLength; r += 8) {
      for (int64_t c = 0; c < width; c += L) {
        Vec<T> v[8];
        UNROLL for (int i = 0; i < 8; ++i)
          v[i] = work[c / L * kPitch + r + i];
        mix_vectors<T, 8>(v);
        UNROLL for (int i = 0; i < 8; ++i) {
          if (span.has(at + r + i))
            store(x + (at + r + i) * step + c, before[r + i] * v[i], width - c);
        }
      }
    }
  }

  // Calls visit(offset in the small side, sum, lanes) for each vector of a bin.
  template <typename Visit>
  INLINE void each_sum(int64_t bin, const Visit& visit) const {
    span.each_run(bin, [&](int64_t i, int64_t row, int64_t count) {
      for (int64_t k = 0; k < count; ++k) {
        for (int64_t c = 0; c < width; c += L) {
          visit((row + k) * step + c, sums + c / L * kPitch + i + k, width - c);
        }
      }
    });
  }

  void sketch(const T* x, T* y) const {
    const int64_t bins = span.bins();
    for (int64_t bin = 0; bin < bins; ++bin) {
      memset(sums, 0, ceil_div(width, L) * kPitch * kBytes);
      for (int64_t tile = bin; tile < span.count; tile += bins) {
        add_tile(x, tile, tile + bins < span.count ? tile + bins : bin + 1);
      }
      each_sum(bin, [=](int64_t at, Vec<T>* sum, int64_t lanes) {
        store(y + at, load(y + at, lanes) + T(kTileScale) * *sum, lanes);
      });
    }
  }

  void unsketch(const T* y, T* x) const {
    for (int64_t bin = 0; bin < span.bins(); ++bin) {
      each_sum(bin, [=](int64_t at, Vec<T>* sum, int64_t lanes) {
        *sum = T(kTileScale) * load(y + at, lanes);
      });
      for (int64_t tile = bin; tile < span.count; tile += span.bins()) write_tile(x, tile);
    }
  }
};

template <typename T>
void tiled(const AxisMap& p, Pool& pool) {
  constexpr int L = kLanes<T>;
  constexpr int64_t kPanelBytes = 4096;
  const T* in = static_cast<const T*>(p.in);
  T* out = static_cast<T*>(p.out);
  const TileLayout layout(p.seed);
  const uint64_t first_tile = start_of(p.seed) / kTileLength;
  const int64_t lead = start_of(p.seed) % kTileLength, tiles = ceil_div(lead + p.d, kTileLength);
  const int64_t chunk = int64_t(1) << layout.chunk_bits;

  // A task takes a panel of several slabs, which share the signs. Panels change no sum, so
  // there are more of them if threads would be idle.
  const bool run = p.inner <= 4;
  const int64_t batch = run ? min(16, ceil_div(p.outer, 16)) : 1,
                batches = ceil_div(p.outer, batch);
  const int64_t size = p.outer * p.t * p.inner, widest = ceil_div(p.inner * sizeof(T), kPanelBytes);
  const int64_t parts = p.adjoint
                            ? min(ceil_div(tiles, 16), ceil_div(4 * pool.threads, batches * widest))
                            : count_parts(batches * widest, p.d, p.t, size);
  const int64_t wanted = min(ceil_div(pool.threads, batches * parts), p.inner * sizeof(T) / 256);
  const int64_t pitch = round_up(ceil_div(p.inner, max(widest, wanted)), kLine<T>);
  const int64_t panels = ceil_div(p.inner, pitch), tasks = batches * panels;
  const int64_t sign_bytes = round_up(min(tiles, chunk), 16) * sizeof(TileSigns);
  const int64_t work_vectors =
      run ? min(tiles, layout.bins) * kTileLength / L : pitch / L * TiledPanel<T>::kPitch;

  sum_parts(pool, out, size, p.adjoint ? 1 : parts, [&](const auto& into) {
    const size_t scratch = sign_bytes + (run ? 1 : 2) * work_vectors * kBytes;
    parallel(pool, tasks * parts, scratch, [&](int64_t task, void* memory) {
      const int64_t part = task % parts, left = task / parts % panels * pitch;
      const int64_t top = task / parts / panels * batch, bottom = min(p.outer, top + batch);
      const int64_t width = min(pitch, p.inner - left);
      TileSigns* signs = static_cast<TileSigns*>(memory);
      Vec<T>* work = reinterpret_cast<Vec<T>*>(static_cast<char*>(memory) + sign_bytes);
      T* to = p.adjoint ? out : into(part);
      if (!p.adjoint) {
        const int64_t rows = (bottom - top) * p.t, at_once = panels == 1 ? rows : 1;
        for (int64_t i = top * p.t; i < bottom * p.t; i += at_once) {
          memset(to + i * p.inner + left, 0, at_once * width * sizeof(T));
        }
      }
      Winding winding{layout};
      for (int64_t tile = tiles * part / parts, end = tiles * (part + 1) / parts; tile < end;) {
        const uint64_t first = first_tile + tile;
        const int64_t count = min(end - tile, chunk - first % chunk);
        for (int64_t i = 0; i < count; i += kWords) {
          fill_tile_signs(p.seed, first + i, iota<uint32_t>(), signs + i);
        }
        winding.go_to(first);
        const TileSpan span{winding, signs, first, count, tile * kTileLength - lead, p.d};
        auto apply = [&](const auto& piece, int64_t o, int64_t column) {
          const int64_t long_at = o * p.d * p.inner + column, short_at = o * p.t * p.inner + column;
          if (p.adjoint) piece.unsketch(in + short_at, to + long_at);
          else piece.sketch(in + long_at, to + short_at);
        };
        for (int64_t o = top; o < bottom; ++o) {
          if (!run) apply(TiledPanel<T>{span, p.inner, width, work, work + work_vectors}, o, left);
          for (int64_t column = 0; run && column < p.inner; ++column) {
            apply(TiledRun<T>{span, p.inner, reinterpret_cast<T*>(work)}, o, column);
          }
        }
        tile += count;
      }
    });
  });
}

}  // namespace
}  // namespace jsketch
