// Direct methods for a matrix of floats, through its Gram matrix in double. See leading.py and
// least_squares.py.
//
// Squaring halves the digits, and double has more than twice those of float. No square of a float
// overflows it, either. So these are as accurate as Householder QR in float, in one pass.
#pragma once

#include "gram.h"
#include "leading.h"

namespace jsketch {
namespace {

// Calls body(G) with the Gram matrix of [A B], where B has `extra` columns. Any `weights`
// multiply the rows.
template <typename Body>
void with_extended_gram(const Extended& p, int64_t extra, Pool& pool, const double* weights,
                        const Body& body) {
  using S = Slab<double>;
  const Tall& a = p.a;
  const int64_t own = a.backward ? a.m : a.n, order = own + extra;
  const int64_t down = a.backward ? a.stride : 1, across = a.backward ? 1 : a.stride;
  const float *matrix = static_cast<const float*>(a.matrix),
              *more = static_cast<const float*>(a.in);
  auto shift = [&](int64_t at) {
    return (a.shift ? double(static_cast<const float*>(a.shift)[at]) : 0) +
           (p.offset ? static_cast<const float*>(p.offset)[at] : 0);
  };
  const bool shifts_terms = a.shift_rows == a.backward;  // and not the columns of the result
  with_buffer(pool, (order * order + own) * sizeof(double), [&](void* memory) {
    double *g = static_cast<double*>(memory), *means = g + order * order;
    for (int64_t j = 0; j < own; ++j) means[j] = shifts_terms ? 0 : shift(j);
    Tall shape = {};
    shape.out = g, shape.n = a.backward ? a.n : a.m, shape.m = order, shape.backward = true;
    auto pack = [&](const S& slab, int64_t first, int64_t depth, int64_t begin, int64_t end) {
      for (int64_t k = first; k < first + depth; ++k) {
        const float* row = matrix + k * down;
        const double level = shifts_terms ? shift(k) : 0;
        for (int64_t s = begin; s < end; ++s) {
          double* to = slab.data + s * S::kStrip + (k - first) * S::kWidth - s * S::kWidth;
          const int64_t right = (s + 1) * S::kWidth;
          int64_t j = s * S::kWidth;
          for (; across == 1 && j + S::L <= min(own, right); j += S::L) {
            store(to + j, load_double(row + j) - load(means + j) - level);
          }
          if (j < right) store(to + j, Vec<double>{});
          for (; j < min(own, right); ++j) to[j] = row[j * across] - means[j] - level;
          for (; j < min(order, right); ++j) to[j] = more[k * extra + j - own];
          for (j = s * S::kWidth; weights && j < min(order, right); j += S::L) {
            store(to + j, load(to + j) * weights[k]);
          }
        }
      }
    };
    symmetric_update<double>(shape, pool, pack);
    body(g);
  });
}

// The `a.width` leading right singular vectors of A, or of A^T unless `a.backward`, and the values.
inline void singular_pairs(const Extended& p, Pool& pool) {
  with_extended_gram(p, 0, pool, nullptr, [&](double* g) {
    const int64_t n = p.a.backward ? p.a.m : p.a.n;
    LeadingPairs<double, float>{g, n, p.a.width, 1e-6, static_cast<float*>(p.a.out), pool}.run();
  });
}

// Adds a ridge to the first d rows of a Gram matrix, and scales its first d columns to lengths near
// one. `scales` become the powers of two that they were divided by, or NaN if they are not finite.
inline void equilibrate(double* g, int64_t d, int64_t order, double ridge, double unit,
                        double* scales) {
  for (int64_t j = 0; j < d; ++j) {
    const double entry = g[j * order + j] += ridge;
    scales[j] = 1 / (magnitude(__builtin_sqrt(entry) / unit) * unit) + 0 * entry;
  }
  for (int64_t i = 0; i < d; ++i) {
    for (int64_t j = 0; j < d; ++j) g[i * order + j] *= scales[i] * scales[j];
    for (int64_t j = d; j < order; ++j) g[i * order + j] *= scales[i];
  }
  for (int64_t j = 0; j < d; ++j) scales[j] = 1 / scales[j];
}

// From the d rows of [G C], where C has `width` columns and G = R^T R: r = [R, R^-T C], x = G^-1 C.
inline void cholesky_solve(const double* g, int64_t d, int64_t width, double* r, double* x) {
  const int64_t order = d + width;
  shifted_cholesky(g, d, order, 1, r);
  for (int64_t i = 0; i < d; ++i) memcpy(x + i * width, r + i * order + d, width * sizeof *x);
  if (width) solve_in_place(r, d, order, x, width, false);
}

// With Q R = [A / scale; sqrt(ridge) I] D^-1, for powers of two D near the lengths of the columns,
// the rows of the result are [R, R^-1, Q^T B, R^-1 Q^T B, D].
inline void least_squares(const Extended& p, Pool& pool) {
  const int64_t d = p.a.backward ? p.a.m : p.a.n, width = p.a.width, order = d + width;
  with_extended_gram(p, width, pool, nullptr, [&](double* g) {
    with_buffer(pool, (2 * d * order + d) * sizeof(double), [&](void* memory) {
      double *r = static_cast<double*>(memory), *inverse = r + d * order, *x = inverse + d * d;
      double* scales = x + d * width;
      equilibrate(g, d, order, p.ridge * p.scale * p.scale, p.scale, scales);
      cholesky_solve(g, d, width, r, x);
      invert(r, d, order, inverse);
      float* to = static_cast<float*>(p.a.out);
      auto append = [&](const double* from, int64_t count) {
        for (int64_t j = 0; j < count; ++j) *to++ = from[j];
      };
      for (int64_t i = 0; i < d; ++i) {
        append(r + i * order, d), append(inverse + i * d, d);
        append(r + i * order + d, width), append(x + i * width, width);
        *to++ = scales[i] / p.scale;
      }
    });
  });
}

}  // namespace
}  // namespace jsketch
