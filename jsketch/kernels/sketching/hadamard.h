// The Walsh-Hadamard transform. See hadamard.py.
#pragma once

#include "runtime/half.h"

namespace jsketch {
namespace {

template <int Distance>
struct Partner {
  static constexpr int at(int i) { return i ^ Distance; }
};

// Entries j, j + 1, ... of a run, each negated if its bit is set.
template <typename T>
INLINE Vec<T> with_signs(Vec<T> v, const uint32_t* signs, int64_t j) {
  return flip<T>(v, (Vec<Bits<T>>{} + signs[j / 32]) >> (iota<Bits<T>>() + Bits<T>(j % 32)));
}

template <typename T>
INLINE T sign_at(const uint32_t* signs, int64_t j) {
  return T(1 - 2 * int(signs[j / 32] >> j % 32 & 1));
}

// The butterflies that pair lanes of one vector.
template <typename T, int Distance = 1>
INLINE Vec<T> mix_lanes(Vec<T> v) {
  if constexpr (Distance == kLanes<T>) {
    return v;
  } else {
    Vec<T> signs = flip<T>(Vec<T>{} + T(1), iota<Bits<T>>() / Distance);
    Vec<T> other = shuffle<T, Partner<Distance>>(v, v, MakeIndices<kLanes<T>>{});
    return mix_lanes<T, 2 * Distance>(other + signs * v);
  }
}

// The butterflies that pair N vectors held in registers.
template <typename T, int N>
INLINE void mix_vectors(Vec<T>* v) {
  UNROLL for (int distance = 1; distance < N; distance *= 2) {
    UNROLL for (int i = 0; i < N; ++i) {
      if (i & distance) continue;
      Vec<T> a = v[i], b = v[i + distance];
      v[i] = a + b, v[i + distance] = a - b;
    }
  }
}

template <typename T, int Radix>
void radix_pass(Vec<T>* data, int64_t count, int64_t distance) {
  for (Vec<T>* block = data; block < data + count; block += Radix * distance) {
    for (int64_t j = 0; j < distance; ++j) {
      Vec<T> v[Radix];
      UNROLL for (int i = 0; i < Radix; ++i)
        v[i] = block[j + i * distance];
      mix_vectors<T, Radix>(v);
      UNROLL for (int i = 0; i < Radix; ++i)
        block[j + i * distance] = v[i];
    }
  }
}

// One pass over `count` vectors that does up to three rounds of butterflies, from `distance` up.
// A larger radix would overflow the sets of an eight-way cache.
template <typename T>
void rounds(Vec<T>* data, int64_t count, int64_t distance) {
  if (count >= 8 * distance) radix_pass<T, 8>(data, count, distance);
  else if (count == 4 * distance) radix_pass<T, 4>(data, count, distance);
  else if (count == 2 * distance) radix_pass<T, 2>(data, count, distance);
}

// Fills `count` vectors, `leaf` at a time, by fill(first), and does every round from
// `leaf` up. It goes depth first, so that each piece is finished while still in cache.
template <typename T, typename Fill>
INLINE void butterflies(Vec<T>* data, int64_t count, int64_t leaf, const Fill& fill) {
  for (int64_t done = leaf; done <= count; done += leaf) {
    fill(done - leaf);
    for (int64_t distance = leaf; distance < count; distance *= 8) {
      int64_t span = min(8 * distance, count);
      if (done & (span - 1)) break;
      rounds<T>(data + done - span, span, distance);
    }
  }
}

// The unnormalised transform of a contiguous run of `count` vectors, given by read(i).
template <typename T, typename Read>
INLINE void transform_run(Vec<T>* data, int64_t count, const Read& read) {
  constexpr int kLeaf = kBytes == 64 ? 16 : 8;  // half of the registers
  if (count < kLeaf) {
    return butterflies<T>(data, count, 1, [&](int64_t i) { data[i] = mix_lanes<T>(read(i)); });
  }
  butterflies<T>(data, count, kLeaf, [&](int64_t first) __attribute__((always_inline)) {
    Vec<T> v[kLeaf];
    UNROLL for (int i = 0; i < kLeaf; ++i)
      v[i] = mix_lanes<T>(read(first + i));
    mix_vectors<T, kLeaf>(v);
    UNROLL for (int i = 0; i < kLeaf; ++i)
      data[first + i] = v[i];
  });
}

// Vectors per row of a panel: a power of two, within `inner` columns and about 512 KB.
template <typename T>
int64_t panel_vectors(int64_t rows, int64_t inner) {
  int64_t vectors = 1;
  while (vectors * kLanes<T> < inner && vectors * kBytes < 512 &&
         (vectors * kBytes < 64 || 2 * vectors * rows * kBytes <= (512 << 10)))
    vectors *= 2;
  return vectors;
}

// Reads `width` entries into a row of a panel, and asks for the row `ahead` entries on.
template <typename T, typename In>
INLINE void read_row(Vec<T>* to, int64_t vectors, const In* from, int64_t width, T scale,
                     int64_t ahead) {
  for (int64_t v = 0; v < vectors; ++v) {
    int64_t c = v * kLanes<T>;
    __builtin_prefetch(from + ahead + c, 0, 2);
    to[v] = c < width ? scale * load(from + c, width - c) : Vec<T>{};
  }
}

template <typename T>
INLINE void write_row(T* to, int64_t width, const Vec<T>* from, T scale) {
  for (int64_t c = 0; c < width; c += kLanes<T>)
    store(to + c, scale * from[c / kLanes<T>], width - c);
}

// A long transform is a Kronecker product of short ones, each done in cache.
template <typename T>
void hadamard(const AxisMap& p, Pool& pool) {
  constexpr int L = kLanes<T>;
  const T* in = static_cast<const T*>(p.in);
  T *out = static_cast<T*>(p.out), scale = 1 / __builtin_sqrt(p.d);
  int64_t left = p.d, inner = p.inner;
  do {
    const bool contiguous = inner == 1 && left >= L;
    const int64_t n = min(left, contiguous ? 1 << 16 : 1 << 10), slabs = p.outer * (left / n);
    const int64_t vectors = panel_vectors<T>(n, inner), panels = ceil_div(inner, vectors * L);
    const int64_t batch = ceil_div(4096, n * inner);  // short transforms share a task
    const size_t scratch = contiguous ? 0 : n * vectors * kBytes;
    parallel(pool, ceil_div(slabs, batch) * panels, scratch, [&](int64_t task, void* memory) {
      const int64_t column = task % panels * vectors * L, width = min(vectors * L, inner - column);
      for (int64_t o = task / panels * batch; o < min(slabs, (task / panels + 1) * batch); ++o) {
        const T* from = in + o * n * inner + column;
        T* to = out + o * n * inner + column;
        if (contiguous) {
          transform_run<T>(reinterpret_cast<Vec<T>*>(to), n / L,
                           [&](int64_t i) { return scale * load(from + i * L); });
          continue;
        }
        Vec<T>* panel = static_cast<Vec<T>*>(memory);
        butterflies<T>(panel, n * vectors, vectors, [&](int64_t at) {
          read_row(panel + at, vectors, from + at / vectors * inner, width, scale, 8 * inner);
        });
        for (int64_t i = 0; i < n; ++i) write_row(to + i * inner, width, panel + i * vectors, T(1));
      }
    });
    in = out, scale = 1, left /= n, inner *= n;
  } while (left > 1);
}

}  // namespace
}  // namespace jsketch
