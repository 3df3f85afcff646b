// The orthogonal matrix of `rotation`, applied to a few vectors at a time while they are in cache.
// See rotation.py.
#pragma once

#include "hadamard.h"
#include "threefry.h"

namespace jsketch {
namespace {

// The sizes of the steps, and the random signs of each.
template <typename T>
struct Rotation {
  enum Step { kTail, kHead, kPairs };
  static constexpr T kRoot = 0.70710678118654752440;
  const int64_t d, size = int64_t(1) << (63 - __builtin_clzll(d)), half = d / 2;
  const int64_t words = round_up(size, 128 * kWords) / 32;  // of signs, for each step
  const T scale = 1 / __builtin_sqrt(size);

  void fill_signs(const Seed& seed, uint32_t* signs) const {
    for (int step = 0; step < (size == d ? 1 : 3); ++step) {
      for (int64_t block = 0; block * 128 < size; block += kWords) {
        Random r = words_at(seed, block, iota<uint32_t>(), step, kRotation);
        UNROLL for (int i = 0; i < 4 * kWords; ++i)
          signs[step * words + 4 * block + i] = r.word[i % 4][i / 4];
      }
    }
  }

  // One contiguous vector, of at least a register's length.
  template <typename In>
  void pair_run(const In* x, T* y, const uint32_t* signs, bool adjoint) const {
    for (int64_t j = 0; j < half; j += kLanes<T>) {
      const Vec<T> sign = with_signs<T>(Vec<T>{} + kRoot, signs, j);
      const Vec<T> a = load(x + j, half - j), b = load(x + d - half + j, half - j);
      const Vec<T> left = kRoot * a, right = (adjoint ? Vec<T>{} + kRoot : sign) * b;
      store(y + j, left + right, half - j);
      store(y + d - half + j, adjoint ? sign * (a - b) : left - right, half - j);
    }
    if (d % 2) y[half] = x[half];
  }

  template <typename In>
  void mix_run(const In* x, T* y, const uint32_t* signs) const {
    constexpr int L = kLanes<T>;
    const T factor = scale;
    transform_run<T>(reinterpret_cast<Vec<T>*>(y), size / L,
                     [=](int64_t i) __attribute__((always_inline)) {
                       return with_signs<T>(factor * load(x + i * L), signs, i * L);
                     });
  }

  void unmix_run(const T* x, T* y, const uint32_t* signs) const {
    constexpr int L = kLanes<T>;
    transform_run<T>(reinterpret_cast<Vec<T>*>(y), size / L,
                     [=](int64_t i) { return load(x + i * L); });
    for (int64_t j = 0; j < size; j += L)
      store(y + j, with_signs<T>(scale * load(y + j), signs, j));
  }

  template <typename In>
  void rotate_run(const In* x, T* y, const uint32_t* signs) const {
    if (size == d) return mix_run(x, y, signs);
    pair_run(x, y, signs + kPairs * words, false);
    mix_run(y, y, signs + kHead * words);
    mix_run(y + d - size, y + d - size, signs);
  }

  void unrotate_run(const T* x, T* y, const uint32_t* signs) const {
    unmix_run(x + d - size, y + d - size, signs);
    if (size == d) return;
    memcpy(y, x, (d - size) * sizeof(T));
    unmix_run(y, y, signs + kHead * words);
    pair_run(y, y, signs + kPairs * words, true);
  }

  // A panel has d rows of `vectors` registers each, and is changed in place.
  void pair_panel(Vec<T>* panel, int64_t vectors, const uint32_t* signs, bool adjoint) const {
    for (int64_t j = 0; j < half; ++j) {
      const T sign = sign_at<T>(signs, j);
      Vec<T>*low = panel + j * vectors, *high = low + (d - half) * vectors;
      for (int64_t v = 0; v < vectors; ++v) {
        const Vec<T> a = kRoot * low[v], b = (adjoint ? kRoot : kRoot * sign) * high[v];
        low[v] = a + b, high[v] = (adjoint ? sign : T(1)) * (a - b);
      }
    }
  }

  void mix_panel(Vec<T>* panel, int64_t vectors, const uint32_t* signs, bool adjoint) const {
    const int shift = __builtin_ctzll(vectors);
    const auto flip_row = [&](int64_t at) {
      const T factor = scale * sign_at<T>(signs, at >> shift);
      for (int64_t v = 0; v < vectors; ++v) panel[at + v] *= factor;
    };
    butterflies<T>(panel, size * vectors, vectors, [&](int64_t at) {
      if (!adjoint) flip_row(at);
    });
    for (int64_t j = 0; adjoint && j < size; ++j) flip_row(j * vectors);
  }

  void rotate_panel(Vec<T>* panel, int64_t vectors, const uint32_t* signs, bool adjoint) const {
    const int steps = size == d ? 1 : 3;
    for (int i = 0; i < steps; ++i) {
      const int step = adjoint ? i : steps - 1 - i;
      const uint32_t* own = signs + step * words;
      if (step == kPairs) pair_panel(panel, vectors, own, adjoint);
      else mix_panel(panel + (step == kTail ? d - size : 0) * vectors, vectors, own, adjoint);
    }
  }
};

template <typename T>
void rotation(const AxisMap& p, Pool& pool) {
  constexpr int L = kLanes<T>;
  const Rotation<T> R{p.d};
  const bool run = p.inner == 1 && p.d >= L;
  const int64_t vectors = panel_vectors<T>(p.d, p.inner), panels = ceil_div(p.inner, vectors * L);
  const int64_t batch = ceil_div(32768, p.d * p.inner);  // short vectors share a task's signs
  const size_t scratch = 3 * R.words * 4 + (run ? 0 : p.d * vectors * kBytes);
  parallel(pool, ceil_div(p.outer, batch) * panels, scratch, [&](int64_t task, void* memory) {
    uint32_t* signs = static_cast<uint32_t*>(memory);
    Vec<T>* panel = reinterpret_cast<Vec<T>*>(signs + 3 * R.words);
    R.fill_signs(p.seed, signs);
    const int64_t column = task % panels * vectors * L, width = min(vectors * L, p.inner - column);
    for (int64_t o = task / panels * batch; o < min(p.outer, (task / panels + 1) * batch); ++o) {
      const int64_t at = o * p.d * p.inner + column;
      T* y = static_cast<T*>(p.out) + at;
      if (run && p.adjoint) {
        R.unrotate_run(static_cast<const T*>(p.in) + at, y, signs);
      } else if (run) {
        with_input<T>(p, at, [&](auto* x) { R.rotate_run(x, y, signs); });
      } else {
        with_input<T>(p, at, [&](auto* x) {
          for (int64_t j = 0; j < p.d; ++j)
            read_row(panel + j * vectors, vectors, x + j * p.inner, width, T(1), 8 * p.inner);
        });
        R.rotate_panel(panel, vectors, signs, p.adjoint);
        for (int64_t j = 0; j < p.d; ++j)
          write_row(y + j * p.inner, width, panel + j * vectors, T(1));
      }
    }
  });
}

}  // namespace
}  // namespace jsketch
