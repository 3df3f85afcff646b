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

  template <int N> struct Count { static constexpr int value = N; };
};

// Short rows are added straight into the result.
template <typename T>
void sketch_rows(const Entries<T>& S, const T* x, T* y, int64_t t, int64_t width, int64_t begin,
                 int64_t end) {
  memset(y, 0, t * width * sizeof(T));
  S.each(begin, end, [&](const Codes& codes, auto slots, int64_t, int64_t first, int64_t count) {
    for (int64_t j = 0; j < count; ++j) {
      UNROLL for (int s = 0; s < decltype(slots)::value; ++s) {
        const uint32_t code = codes.slot[s][j];
        if (width == 1) y[code >> 1] += S.value[code & 1] * x[first + j];
        else axpy(y + (code >> 1) * width, S.value[code & 1], x + (first + j) * width, width);
      }
    }
  });
}

// Long rows go a panel at a time, so that the sums stay in the second-level cache. A panel
// is `strips` strips of two cache lines, which is what memory delivers at once.
constexpr int kStripBytes = 128, kStrip = kStripBytes / kBytes;

template <typename T>
void sketch_panel(const Entries<T>& S, const T* x, int64_t stride, int64_t strips, int64_t begin,
                  int64_t end, Vec<T>* sums) {
  constexpr int L = kLanes<T>;
  const int64_t ahead = 64 / strips * stride, pitch = strips * kStrip;
  const T value[2] = {S.value[0], S.value[1]};
  S.each(begin, end, [=](const Codes& codes, auto slots, int64_t, int64_t first, int64_t count) {
    for (int64_t j = 0; j < count; ++j) {
      for (int64_t at = 0; at < pitch; at += kStrip) {
        const T* from = x + (first + j) * stride + at * L;
        __builtin_prefetch(from + ahead, 0, 2);
        __builtin_prefetch(from + ahead + kStrip * L - 1, 0, 2);
        Vec<T> v[kStrip];
        UNROLL for (int c = 0; c < kStrip; ++c) v[c] = load(from + c * L);
        UNROLL for (int s = 0; s < decltype(slots)::value; ++s) {
          const uint32_t code = codes.slot[s][j];
          Vec<T>* to = sums + (code >> 1) * pitch + at;
          const T sign = value[code & 1];
          UNROLL for (int c = 0; c < kStrip; ++c) to[c] += sign * v[c];
        }
      }
    }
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

// Turns `count` columns of up to one vector's worth of rows into one vector per column.
template <typename T>
INLINE void gather_tile(const T* from, int64_t stride, int64_t rows, int64_t count, Vec<T>* to) {
  constexpr int L = kLanes<T>;
  for (int64_t j = 0; j < count; j += L) {
    Vec<T> tile[L];
    if (rows == L && j + L <= count) {
      UNROLL for (int i = 0; i < L; ++i) tile[i] = load(from + i * stride + j);
    } else {
      for (int i = 0; i < L; ++i) tile[i] = load(from + min(i, rows - 1) * stride + j, count - j);
    }
    transpose<T>(tile);
    UNROLL for (int i = 0; i < L; ++i) to[j + i] = tile[i];
  }
}

template <typename T>
INLINE void scatter_tile(const Vec<T>* from, int64_t count, T* to, int64_t stride, int64_t rows) {
  constexpr int L = kLanes<T>;
  for (int64_t j = 0; j < count; j += L) {
    Vec<T> tile[L];
    UNROLL for (int i = 0; i < L; ++i) tile[i] = from[j + i];
    transpose<T>(tile);
    for (int i = 0; i < rows; ++i) store(to + i * stride + j, tile[i], count - j);
  }
}

// Along the last axis, a tile of rows is transposed so that each entry updates a whole vector.
template <typename T>
void sketch_tile(const Entries<T>& S, const AxisMap& p, const T* x, T* y, int64_t rows,
                 int64_t begin, int64_t end, Vec<T>* sums) {
  constexpr int L = kLanes<T>;
  memset(sums, 0, round_up(p.t, L) * kBytes);
  const int64_t d = p.d;
  const T value[2] = {S.value[0], S.value[1]};
  S.each(begin, end, [=](const Codes& codes, auto slots, int64_t, int64_t first, int64_t count) {
    constexpr int N = decltype(slots)::value;
    Vec<T> tile[L];
    for (int64_t j = 0; j < count; j += L) {
      gather_tile(x + first + j, d, rows, min(L, count - j), tile);
      // The next chunk is asked for one row at a time, since memory serves long runs best.
      const T* next = x + j / (kChunk / L) * d + first + kChunk + j % (kChunk / L) * L;
      for (int i = 0; i < min(L, count - j); ++i) {
        __builtin_prefetch(next + i * L, 0, 2);
        const Vec<T> v = tile[i];
        UNROLL for (int s = 0; s < N; ++s) {
          const uint32_t code = codes.slot[s][j + i];
          sums[code >> 1] += value[code & 1] * v;
        }
      }
    }
  });
  scatter_tile(sums, p.t, y, p.t, rows);
}

template <typename T>
void unsketch_tile(const Entries<T>& S, const AxisMap& p, const T* y, T* x, int64_t rows,
                   int64_t begin, int64_t end, Vec<T>* sketched) {
  Vec<T> tile[kChunk] = {};
  gather_tile(y, p.t, rows, p.t, sketched);
  S.each(begin, end, [&](const Codes& codes, auto slots, int64_t group, int64_t first, int64_t count) {
    for (int64_t j = 0; j < count; ++j) {
      Vec<T> sum = group ? tile[j] : Vec<T>{};
      UNROLL for (int s = 0; s < decltype(slots)::value; ++s) {
        sum += S.value[codes.slot[s][j] & 1] * sketched[codes.slot[s][j] >> 1];
      }
      tile[j] = sum;
    }
    if (group + 1 == S.groups) scatter_tile(tile, count, x + first, p.d, rows);
  });
}

template <typename T>
void sparse_sign(const AxisMap& p, Pool& pool) {
  constexpr int L = kLanes<T>;
  const T* in = static_cast<const T*>(p.in);
  T* out = static_cast<T*>(p.out);
  Entries<T> S(p.seed, p.terms);

  constexpr int64_t kCache = 512 << 10, kMostRows = 1 << 18, kUnit = kStripBytes / sizeof(T);
  const int64_t row_bytes = p.inner * sizeof(T), chunks = ceil_div(p.d, kChunk);
  const bool tiled = p.inner == 1 && p.outer >= 4 && p.t <= kMostRows;
  const bool paneled = !p.adjoint && p.inner >= kUnit && p.t <= kMostRows &&
                       (row_bytes > 1024 || p.t * row_bytes > kCache);
  const int64_t height = tiled ? L : 1, slabs = ceil_div(p.outer, height);
  const int64_t size = p.outer * p.t * p.inner;

  // Panels share no sums, so they may follow the data's address: they start where strips do.
  const int64_t strips = max(1, min(kCache / (p.t * kStripBytes), min(8, p.inner / (2 * kUnit))));
  const int64_t width = strips * kUnit;
  const int64_t skew = row_bytes % kStripBytes ? 0 : uintptr_t(in) % kStripBytes / sizeof(T);
  const int64_t panels = paneled ? ceil_div(skew + p.inner, width) : 1;
  const int64_t parts = p.adjoint ? min(chunks, ceil_div(8 * pool.threads, slabs))
                                  : count_parts(slabs * (paneled ? p.inner / width : 1), p.d, p.t, size);
  const size_t scratch = tiled ? round_up(p.t, L) * kBytes : paneled ? p.t * strips * kStripBytes : 0;

  auto run = [&](const auto& into) {
    parallel(pool, slabs * panels * parts, scratch, [&](int64_t task, void* memory) {
      const int64_t part = task % parts, o = task / parts / panels * height;
      const int64_t rows = min(height, p.outer - o), begin = chunks * part / parts * kChunk;
      const int64_t end = min(p.d, chunks * (part + 1) / parts * kChunk);
      const int64_t long_at = o * p.d * p.inner, short_at = o * p.t * p.inner;
      Vec<T>* sums = static_cast<Vec<T>*>(memory);
      if (p.adjoint && tiled) return unsketch_tile(S, p, in + short_at, out + long_at, rows, begin, end, sums);
      if (p.adjoint) return unsketch_rows(S, in + short_at, out + long_at, p.inner, begin, end);
      T* y = into(part) + short_at;
      if (tiled) return sketch_tile(S, p, in + long_at, y, rows, begin, end, sums);
      if (!paneled) return sketch_rows(S, in + long_at, y, p.t, p.inner, begin, end);

      // A panel at an edge is moved inwards to be whole, and keeps only its own columns.
      const int64_t edge = task / parts % panels * width - skew;
      const int64_t left = max(0, edge), right = min(p.inner, edge + width);
      const int64_t read = min(left, p.inner - width);
      memset(sums, 0, scratch);
      sketch_panel(S, in + long_at + read, p.inner, strips, begin, end, sums);
      for (int64_t i = 0; i < p.t; ++i) {
        const T* row = static_cast<T*>(memory) + i * width;
        memcpy(y + i * p.inner + left, row + left - read, (right - left) * sizeof(T));
      }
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
