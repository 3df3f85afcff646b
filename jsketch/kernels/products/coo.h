// Products of a sparse matrix with a dense one, and with itself. See coo.py.
#pragma once

#include "runtime/simd.h"

namespace jsketch {
namespace {

// Calls visit(entries, count) for each window of the entries in [begin, end), with those that are
// not padding and whose kept index has the bits `wanted` under `mask`.
template <int64_t Window, typename Visit>
void each_batch(const Coo& p, int64_t begin, int64_t end, uint32_t mask, uint32_t wanted,
                const Visit& visit) {
  const int32_t *kept = p.kept, *summed = p.summed;
  const int64_t kept_size = p.kept_size, summed_size = p.summed_size;
  for (int64_t entries[Window]; begin < end; begin += Window) {
    int64_t count = 0;
    for (int64_t e = begin, last = min(end, begin + Window); e < last; ++e) {
      const uint32_t i = kept[e], j = summed[e];
      entries[count] = e;
      count += ((i & mask) == wanted) & (i < kept_size) & (j < summed_size);
    }
    if (count) visit(entries, count);
  }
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
template <int64_t Window, typename Clear, typename Visit>
void by_owner(const Coo& p, Pool& pool, int bits, const Clear& clear, const Visit& visit) {
  uint32_t owners = 1;
  while (2 * owners <= min(pool.threads, 8) && owners * 8192 < p.count) owners *= 2;
  parallel(pool, owners, 0, [&](int64_t owner, void*) {
    for (int64_t i = owner << bits; i < p.kept_size; i += int64_t(owners) << bits) {
      clear(i, min(1 << bits, p.kept_size - i));
    }
    each_batch<Window>(p, 0, p.count, (owners - 1) << bits, owner << bits, visit);
  });
}

// Whether an entry continues the run of the one before it in its batch. They must be neighbours in
// storage too, since what a batch leaves out depends on the number of threads.
INLINE bool goes_on(const int32_t* kept, const int64_t* entry) {
  return entry[0] == entry[-1] + 1 && kept[entry[0]] == kept[entry[-1]];
}

// Adds the entries' products to the result from column c on, `Vectors` vectors at a time. A run
// of entries with one kept index is summed in registers, from zero, so that a very long row is
// summed a window at a time and keeps its digits.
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
      Vec<T> sum[Vectors] = {};
      ask(out + kept[entries[min(i + 8, count - 1)]] * width);
      do {
        const T *from = dense + summed[entries[i]] * width + c, value = values[entries[i]];
        ask(dense + summed[entries[min(i + 8, count - 1)]] * width);
        UNROLL for (int v = 0; v < Vectors; ++v)
          sum[v] += value * load(from + v * L);
      } while (++i < count && goes_on(kept, entries + i));
      UNROLL for (int v = 0; v < Vectors; ++v)
        store(out + row * width + c + v * L, load(out + row * width + c + v * L) + sum[v]);
    }
  }
  if constexpr (Vectors > 1) return add_products<T, Vectors / 2>(p, out, entries, count, c);
  if (c == width) return;
  for (int64_t i = 0; i < count;) {
    const int32_t row = kept[entries[i]];
    Vec<T> sum = {};
    do {  // a whole vector may be read wherever more rows follow
      const int64_t at = summed[entries[i]] * width + c;
      sum += values[entries[i]] * load(dense + at, p.summed_size * width - at);
    } while (++i < count && goes_on(kept, entries + i));
    for (int64_t j = c; j < width; ++j) out[row * width + j] += sum[j - c];
  }
}

constexpr int64_t kWindow = 1024;

// For one or two columns, where looking for runs would cost more than the arithmetic. Only a
// window that begins and ends in one row is searched.
template <typename T, int Width>
void add_thin_products(const Coo& p, T* out, int64_t begin, int64_t end) {
  const T *values = static_cast<const T*>(p.values), *dense = static_cast<const T*>(p.dense);
  const int32_t *kept = p.kept, *summed = p.summed;
  const uint32_t kept_size = p.kept_size, summed_size = min(p.summed_size, INT32_MAX);
  for (; begin < end; begin += kWindow) {
    const int64_t last = min(end, begin + kWindow);
    if (kept[begin] == kept[last - 1]) {
      each_batch<kWindow>(p, begin, last, 0, 0, [&](const int64_t* at, int64_t count) {
        add_products(p, out, at, count);
      });
      continue;
    }
    for (int64_t e = begin; e < last; ++e) {
      const uint64_t i = uint32_t(kept[e]), j = uint32_t(summed[e]);
      if (i >= kept_size || j >= summed_size) continue;
      *reinterpret_cast<Vec<T, Width>*>(out + i * Width) +=
          values[e] * *reinterpret_cast<const Vec<T, Width>*>(dense + j * Width);
    }
  }
}

template <typename T>
void add_range(const Coo& p, T* out, int64_t begin, int64_t end) {
  if (p.width == 1) return add_thin_products<T, 1>(p, out, begin, end);
  if (p.width == 2) return add_thin_products<T, 2>(p, out, begin, end);
  each_batch<kWindow>(p, begin, end, 0, 0,
                      [&](const int64_t* at, int64_t count) { add_products(p, out, at, count); });
}

// Whether the kept index is in range and never falls, as that of CSR data does.
bool is_sorted(const Coo& p, Pool& pool) {
  if (p.count == 0 || p.kept[0] < 0) return false;
  constexpr int64_t kPieces = 8;
  bool falls[kPieces] = {};
  auto check = [&](int64_t begin, int64_t end) {
    int fell = 0;
    for (int64_t e = begin; e < end; ++e) fell |= p.kept[e] > p.kept[e + 1];
    return fell;
  };
  if (check(0, min(p.count - 1, kWindow))) return false;
  parallel(pool, kPieces, 0, [&](int64_t piece, void*) {
    falls[piece] = check((p.count - 1) * piece / kPieces, (p.count - 1) * (piece + 1) / kPieces);
  });
  return !memchr(falls, true, sizeof falls);
}

template <typename T>
void coo_product(const Coo& p, Pool& pool) {
  T* out = static_cast<T*>(p.out);
  const int64_t width = p.width, size = p.kept_size * width;
  auto clear = [&](int64_t first, int64_t count) {
    memset(out + first * width, 0, count * width * sizeof(T));
  };
  if (is_sorted(p, pool)) {  // then a range of whole rows is a range of entries
    const int64_t pieces = max(1, min(64, p.count / 8192));
    auto row = [&](int64_t piece) -> int64_t {
      return piece == 0 ? 0 : piece == pieces ? p.kept_size : p.kept[p.count * piece / pieces];
    };
    auto start = [&](int64_t row) {
      int64_t low = 0;
      for (int64_t high = p.count; low < high;) {
        const int64_t middle = (low + high) / 2;
        p.kept[middle] < row ? low = middle + 1 : high = middle;
      }
      return low;
    };
    return parallel(pool, pieces, 0, [&](int64_t piece, void*) {
      clear(row(piece), row(piece + 1) - row(piece));
      add_range(p, out, start(row(piece)), start(row(piece + 1)));
    });
  }
  // A small result is cheap to keep several of, and that shares out frequent indices evenly.
  const int64_t parts = min(min(8, (1 << 22) / size), p.count / max(8192, 8 * p.kept_size)) / 2 * 2;
  if (parts) {
    // Each stretch of entries is summed from zero, so that a long column keeps its digits.
    const int64_t stretch = max(2 * kWindow, 64 * p.kept_size), bytes = size * sizeof(T);
    return sum_parts(pool, out, size, parts, [&](const auto& into) {
      parallel(pool, parts, p.count > parts * stretch ? bytes : 0, [&](int64_t part, void* spare) {
        const int64_t begin = p.count * part / parts, end = p.count * (part + 1) / parts;
        for (int64_t at = begin; at < end; at += stretch) {
          T* const sums = at == begin ? into(part) : static_cast<T*>(spare);
          memset(sums, 0, bytes);
          add_range(p, sums, at, min(end, at + stretch));
          if (at != begin) axpy(into(part), T(1), sums, size);
        }
      });
    });
  }
  auto add = [&](const int64_t* at, int64_t count) { add_products(p, out, at, count); };
  by_owner<kWindow>(p, pool, run_bits(p, width * sizeof(T)), clear, add);
}

// A^T A, where `kept` holds the rows, from each pair of entries that share one.
template <typename T>
void coo_gram(const Coo& p, Pool& pool) {
  const T* values = static_cast<const T*>(p.values);
  T* out = static_cast<T*>(p.out);
  const int64_t m = p.summed_size;
  if (!is_sorted(p, pool)) {  // by counting, which drops the padding
    const int64_t bytes = (p.kept_size + 1) * sizeof(int64_t) + p.count * (sizeof(T) + 8);
    return with_buffer(pool, bytes, [&](void* memory) {
      int64_t* next = static_cast<int64_t*>(memory);
      T* sorted = reinterpret_cast<T*>(next + p.kept_size + 1);
      int32_t *rows = reinterpret_cast<int32_t*>(sorted + p.count), *columns = rows + p.count;
      auto each = [&](const auto& visit) {
        for (int64_t e = 0; e < p.count; ++e) {
          if (uint32_t(p.kept[e]) < p.kept_size) visit(e, p.kept[e]);
        }
      };
      memset(next, 0, (p.kept_size + 1) * sizeof(int64_t));
      each([&](int64_t, int32_t row) { ++next[row + 1]; });
      for (int64_t row = 0; row < p.kept_size; ++row) next[row + 1] += next[row];
      Coo q = p;
      q.values = sorted, q.kept = rows, q.summed = columns, q.count = next[p.kept_size];
      each([&](int64_t e, int32_t row) {
        const int64_t to = next[row]++;
        sorted[to] = values[e], rows[to] = row, columns[to] = p.summed[e];
      });
      q.count ? coo_gram<T>(q, pool) : (void)memset(out, 0, m * m * sizeof(T));
    });
  }
  const int64_t parts = max(1, min(min(16, (1 << 21) / (m * m)), p.count / 8192) / 2 * 2);
  auto start = [&](int64_t part) {
    int64_t e = p.count * part / parts;
    while (e > 0 && e < p.count && p.kept[e] == p.kept[e - 1]) ++e;
    return e;
  };
  // Each pair is added once, and a square at half its weight, so the sum is half of the result.
  sum_parts(pool, out, m * m, parts, [&](const auto& into) {
    parallel(pool, parts, 0, [&](int64_t part, void*) {
      T* sums = into(part);
      memset(sums, 0, m * m * sizeof(T));
      for (int64_t e = start(part), end = start(part + 1), first = e; e < end; ++e) {
        if (p.kept[e] != p.kept[first]) first = e;
        if (uint32_t(p.summed[e]) >= m) continue;
        T* row = sums + p.summed[e] * m;
        row[p.summed[e]] += values[e] * values[e] / 2;
        for (int64_t f = first; f < e; ++f) {
          if (uint32_t(p.summed[f]) < m) row[p.summed[f]] += values[e] * values[f];
        }
      }
    });
  });
  for (int64_t i = 0; i < m; ++i) {
    for (int64_t j = 0; j <= i; ++j)
      out[i * m + j] = out[j * m + i] = out[i * m + j] + out[j * m + i];
  }
}

}  // namespace
}  // namespace jsketch
