// The sparse sign sketch of dense data, and its adjoint. See sparse_sign.py.
#pragma once

#include "threefry.h"

namespace jsketch {
namespace {

constexpr int64_t kChunk = 256;  // columns whose entries are made at a time

// Entries of four slots in kChunk columns: the row, doubled, plus one if negative.
struct Codes { uint32_t slot[4][kChunk]; };

template <typename T>
struct SparseSign {
  Seed seed;
  int64_t nnz, groups;
  T value[2];

  SparseSign(const Seed& from, int64_t terms)
      : seed(from), nnz(min(terms, from.rows)), groups(ceil_div(nnz, 4)) {
    value[0] = 1 / __builtin_sqrt(nnz), value[1] = -value[0];
  }

  int slots(int64_t group) const { return min(4, nnz - 4 * group); }

  // Fills codes for `count` columns, where offsets(j) gives a vector of them.
  template <typename Offsets>
  INLINE void fill(Codes& codes, int64_t group, uint64_t base, int64_t count,
                   const Offsets& offsets) const {
    using Wide = Vec<uint64_t>;
    const uint32_t height = seed.rows / nnz, taller = seed.rows % nnz;
    const int used = slots(group);
    for (int64_t j = 0; j < count; j += kWords) {
      Random r = words_at(seed, start_of(seed) + base, offsets(j), group, kSparseSign);
      UNROLL for (int s = 0; s < 4; ++s) {
        if (s >= used) break;
        uint32_t band = 4 * group + s, top = band * height + min(band, taller);
        uint64_t size = height + (band < taller);
        Wide pairs = (Wide)(r.word[s] & ~1u);  // the high half of a product, two lanes at a time
        Words row = (Words)((pairs & 0xFFFFFFFF) * size >> 32 | ((pairs >> 32) * size >> 32) << 32);
        store(codes.slot[s] + j, (row + top) << 1 | (r.word[s] & 1));
      }
    }
  }

  void fill(Codes& codes, int64_t group, int64_t first, int64_t count) const {
    fill(codes, group, first, count, [](int64_t j) { return iota<uint32_t>() + uint32_t(j); });
  }
};

template <int N> struct Count { static constexpr int value = N; };

// Visits the entries of a range of columns, from a shared table if there is one.
template <typename T>
struct Entries : SparseSign<T> {
  using SparseSign<T>::SparseSign;
  Codes* table = nullptr;

  template <typename Visit>
  INLINE void each(int64_t begin, int64_t end, const Visit& visit) const {
    Codes local;
    for (int64_t first = begin; first < end; first += kChunk) {
      for (int64_t group = 0; group < this->groups; ++group) {
        int64_t count = min(kChunk, end - first);
        if (!table) this->fill(local, group, first, count);
        const Codes& codes = table ? table[first / kChunk * this->groups + group] : local;
        switch (this->slots(group)) {  // a count known when compiling unrolls the inner loops
          case 1: visit(codes, Count<1>{}, group, first, count); break;
          case 2: visit(codes, Count<2>{}, group, first, count); break;
          case 3: visit(codes, Count<3>{}, group, first, count); break;
          default: visit(codes, Count<4>{}, group, first, count);
        }
      }
    }
  }
};

// Adds `width` columns of each row to its rows of the result. The data is read in the order in
// which it is stored, since memory serves that twice as fast as narrow panels. The sums
// then outgrow the second-level cache, so the next row's are asked for in advance.
template <typename T>
void sketch_rows(const Entries<T>& S, const T* x, T* y, int64_t stride, int64_t width,
                 int64_t begin, int64_t end) {
  constexpr int L = kLanes<T>;
  const int64_t ahead = ceil_div(8192 / sizeof(T), width) * stride, whole = width / kLine<T> * kLine<T>;
  const int64_t lead = ceil_div(2048 / sizeof(T), width);
  const T value[2] = {S.value[0], S.value[1]};
  S.each(begin, end, [=](const Codes& codes, auto slots, int64_t, int64_t first, int64_t count) {
    constexpr int N = decltype(slots)::value;
    for (int64_t j = 0; stride == 1 && j < count; ++j) {
      const T v = x[first + j];
      UNROLL for (int s = 0; s < N; ++s) y[codes.slot[s][j] >> 1] += value[codes.slot[s][j] & 1] * v;
    }
    for (int64_t j = 0; stride > 1 && j < count; ++j) {
      const T *from = x + (first + j) * stride, *next[N];
      T *to[N], sign[N];
      UNROLL for (int s = 0; s < N; ++s) {
        to[s] = y + (codes.slot[s][j] >> 1) * stride, sign[s] = value[codes.slot[s][j] & 1];
        next[s] = y + (codes.slot[s][min(j + lead, count - 1)] >> 1) * stride;
      }
      for (int64_t c = 0; c < whole; c += kLine<T>) {
        __builtin_prefetch(from + ahead + c, 0, 0);
        Vec<T> v[kLineVectors];
        UNROLL for (int i = 0; i < kLineVectors; ++i) v[i] = load(from + c + i * L);
        UNROLL for (int s = 0; s < N; ++s) {
          __builtin_prefetch(next[s] + c);
          UNROLL for (int i = 0; i < kLineVectors; ++i) {
            store(to[s] + c + i * L, load(to[s] + c + i * L) + sign[s] * v[i]);
          }
        }
      }
      if (whole == width) continue;
      UNROLL for (int s = 0; s < N; ++s) axpy(to[s] + whole, sign[s], from + whole, width - whole);
    }
  });
}

// With one entry to a column, the rows of the data are sorted by their target instead. Each sum
// is then finished in the first-level cache, and several rows stream in at once.
template <typename T>
void sketch_sorted(const SparseSign<T>& S, const AxisMap& p, Pool& pool) {
  constexpr int L = kLanes<T>, kRows = 8;
  const int64_t width = p.inner, whole = width / kLine<T> * kLine<T>;
  with_buffer(pool, (2 * p.d + p.t + 2) * sizeof(uint32_t), [&](void* memory) {
    uint32_t *targets = static_cast<uint32_t*>(memory), *sources = targets + p.d;
    uint32_t* starts = static_cast<uint32_t*>(memset(sources + p.d, 0, (p.t + 2) * sizeof(uint32_t)));
    parallel(pool, ceil_div(p.d, kChunk), 0, [&](int64_t chunk, void*) {
      const int64_t first = chunk * kChunk, count = min(kChunk, p.d - first);
      Codes codes;
      S.fill(codes, 0, first, count);
      memcpy(targets + first, codes.slot[0], count * sizeof(uint32_t));
    });
    for (int64_t j = 0; j < p.d; ++j) ++starts[(targets[j] >> 1) + 2];
    for (int64_t i = 2; i < p.t + 2; ++i) starts[i] += starts[i - 1];
    for (int64_t j = 0; j < p.d; ++j) sources[starts[(targets[j] >> 1) + 1]++] = j << 1 | (targets[j] & 1);

    parallel(pool, p.outer * p.t, 0, [&](int64_t task, void*) {
      const T* x = static_cast<const T*>(p.in) + task / p.t * p.d * width;
      T* y = static_cast<T*>(memset(static_cast<T*>(p.out) + task * width, 0, width * sizeof(T)));
      auto add = [&](auto rows, int64_t at) {
        constexpr int N = decltype(rows)::value;
        const T *from[N], *next[N];
        T sign[N];
        UNROLL for (int r = 0; r < N; ++r) {
          from[r] = x + (sources[at + r] >> 1) * width, sign[r] = S.value[sources[at + r] & 1];
          next[r] = x + (sources[min(at + r + kRows, p.d - 1)] >> 1) * width;
        }
        for (int64_t c = 0; c < whole; c += kLine<T>) {
          UNROLL for (int r = 0; r < N; ++r) __builtin_prefetch(next[r] + c, 0, 2);
          UNROLL for (int i = 0; i < kLine<T>; i += L) {
            Vec<T> sum = load(y + c + i);
            UNROLL for (int r = 0; r < N; ++r) sum += sign[r] * load(from[r] + c + i);
            store(y + c + i, sum);
          }
        }
        UNROLL for (int r = 0; r < N; ++r) axpy(y + whole, sign[r], from[r] + whole, width - whole);
      };
      int64_t at = starts[task % p.t];
      const int64_t end = starts[task % p.t + 1];
      for (; at + kRows <= end; at += kRows) add(Count<kRows>{}, at);
      for (; at + 2 <= end; at += 2) add(Count<2>{}, at);
      if (at < end) add(Count<1>{}, at);
    });
  });
}

template <typename T>
void unsketch_rows(const Entries<T>& S, const T* y, T* x, int64_t width, int64_t begin,
                    int64_t end) {
  S.each(begin, end, [&](const Codes& codes, auto slots, int64_t group, int64_t first, int64_t count) {
    constexpr int N = decltype(slots)::value, L = kLanes<T>;
    for (int64_t j = 0; j < count; ++j) {
      T *to = x + (first + j) * width, sign[N];
      const T* from[N];
      UNROLL for (int s = 0; s < N; ++s) {
        from[s] = y + (codes.slot[s][j] >> 1) * width;
        sign[s] = S.value[codes.slot[s][j] & 1];
      }
      int64_t c = 0;
      for (; c + L <= width; c += L) {
        Vec<T> sum = group ? load(to + c) : Vec<T>{};
        UNROLL for (int s = 0; s < N; ++s) sum += sign[s] * load(from[s] + c);
        store(to + c, sum);
      }
      for (; c < width; ++c) {
        T sum = group ? to[c] : 0;
        UNROLL for (int s = 0; s < N; ++s) sum += sign[s] * from[s][c];
        to[c] = sum;
      }
    }
  });
}

// One entry from each of a cache line's worth of rows.
template <typename T>
struct Line { Vec<T> part[kLineVectors]; };

// Turns `count` columns of up to kLine rows into one line per column.
template <typename T>
INLINE void gather_tile(const T* from, int64_t stride, int64_t rows, int64_t count, Line<T>* to) {
  constexpr int L = kLanes<T>;
  for (int part = 0; part < kLineVectors; ++part) {
    for (int64_t j = 0, top = part * L; j < count; j += L) {
      Vec<T> tile[L];
      if (top + L <= rows && j + L <= count) {
        UNROLL for (int i = 0; i < L; ++i) tile[i] = load(from + (top + i) * stride + j);
        transpose<T>(tile);
        UNROLL for (int i = 0; i < L; ++i) to[j + i].part[part] = tile[i];
        continue;
      }
      Vec<T> edge[L] = {};
      for (int i = 0; i < min(L, rows - top); ++i) {
        edge[i] = load(from + (top + i) * stride + j, count - j);
      }
      transpose<T>(edge);
      UNROLL for (int i = 0; i < L; ++i) to[j + i].part[part] = edge[i];
    }
  }
}

template <typename T>
INLINE void scatter_tile(const Line<T>* from, int64_t count, T* to, int64_t stride, int64_t rows) {
  constexpr int L = kLanes<T>;
  for (int64_t top = 0; top < rows; top += L) {
    for (int64_t j = 0; j < count; j += L) {
      Vec<T> tile[L];
      UNROLL for (int i = 0; i < L; ++i) tile[i] = from[j + i].part[top / L];
      transpose<T>(tile);
      UNROLL for (int i = 0; i < L; ++i) {
        if (top + i < rows) store(to + (top + i) * stride + j, tile[i], count - j);
      }
    }
  }
}

// Along the last axis, a tile of rows is transposed so that each entry updates a whole line.
template <typename T>
void sketch_tile(const Entries<T>& S, const AxisMap& p, const T* x, T* y, int64_t rows,
                 int64_t begin, int64_t end, Line<T>* sums) {
  constexpr int H = kLine<T>, kRun = kChunk / H;
  memset(sums, 0, round_up(p.t, H) * sizeof(Line<T>));
  const int64_t d = p.d;
  const T value[2] = {S.value[0], S.value[1]};
  S.each(begin, end, [=](const Codes& codes, auto slots, int64_t, int64_t first, int64_t count) {
    Line<T> tile[kChunk];
    gather_tile(x + first, d, rows, count, tile);
    for (int64_t j = 0; j < count; ++j) {
      // The next chunk is asked for one row at a time, since memory serves long runs best.
      __builtin_prefetch(x + j / kRun * d + first + kChunk + j % kRun * H, 0, 2);
      const Line<T> line = tile[j];
      UNROLL for (int s = 0; s < decltype(slots)::value; ++s) {
        const uint32_t code = codes.slot[s][j];
        __builtin_prefetch(sums + (codes.slot[s][min(j + 8, count - 1)] >> 1));
        UNROLL for (int k = 0; k < kLineVectors; ++k) {
          sums[code >> 1].part[k] += value[code & 1] * line.part[k];
        }
      }
    }
  });
  scatter_tile(sums, p.t, y, p.t, rows);
}

template <typename T>
void unsketch_tile(const Entries<T>& S, const AxisMap& p, const T* y, T* x, int64_t rows,
                   int64_t begin, int64_t end, Line<T>* sketched) {
  Line<T> tile[kChunk] = {};
  gather_tile(y, p.t, rows, p.t, sketched);
  S.each(begin, end, [&](const Codes& codes, auto slots, int64_t group, int64_t first, int64_t count) {
    for (int64_t j = 0; j < count; ++j) {
      UNROLL for (int k = 0; k < kLineVectors; ++k) {
        Vec<T> sum = group ? tile[j].part[k] : Vec<T>{};
        UNROLL for (int s = 0; s < decltype(slots)::value; ++s) {
          sum += S.value[codes.slot[s][j] & 1] * sketched[codes.slot[s][j] >> 1].part[k];
        }
        tile[j].part[k] = sum;
      }
    }
    if (group + 1 == S.groups) scatter_tile(tile, count, x + first, p.d, rows);
  });
}

template <typename T>
void sparse_sign(const AxisMap& p, Pool& pool) {
  const T* in = static_cast<const T*>(p.in);
  T* out = static_cast<T*>(p.out);
  Entries<T> S(p.seed, p.terms);
  const int64_t row_bytes = p.inner * sizeof(T);
  if (!p.adjoint && S.nnz == 1 && row_bytes >= 1024 && p.t * row_bytes > (1 << 19) && p.d <= (1 << 21)) {
    return sketch_sorted(S, p, pool);
  }

  const bool tiled = p.inner == 1 && p.outer >= 4 && p.t <= (1 << 18);
  const int64_t height = tiled ? kLine<T> : 1, slabs = ceil_div(p.outer, height);
  const int64_t size = p.outer * p.t * p.inner, chunks = ceil_div(p.d, kChunk);
  const int64_t parts = p.adjoint ? min(chunks, ceil_div(8 * pool.threads, slabs))
                                  : count_parts(slabs, p.d, p.t, size);
  const size_t scratch = tiled ? round_up(p.t, kLine<T>) * sizeof(Line<T>) : 0;

  // Long rows are cut into panels, to occupy every thread and keep the sums in the last cache.
  // Panels share no sums and end on whole lines, so their number does not affect the rounding.
  const int64_t lines = ceil_div(p.inner, kLine<T>);
  const int64_t wanted = max(ceil_div(pool.threads, slabs * parts), ceil_div(p.t * lines, 1 << 17));
  const int64_t panels = p.adjoint ? 1 : max(1, min(wanted, lines / 8));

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
      if (tiled) return sketch_tile(S, p, in + long_at, y, rows, begin, end, sums);
      const int64_t left = lines * panel / panels * kLine<T>;
      const int64_t width = min(p.inner, lines * (panel + 1) / panels * kLine<T>) - left;
      if (panels == 1) memset(y, 0, p.t * width * sizeof(T));
      else for (int64_t i = 0; i < p.t; ++i) memset(y + i * p.inner + left, 0, width * sizeof(T));
      sketch_rows(S, in + long_at + left, y + left, p.inner, width, begin, end);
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
