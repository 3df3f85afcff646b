// Least squares of any rank, for a matrix of floats. See least_squares.py.
//
// The steps are those of `factorize` in jsketch/least_squares/, whose rank.py and heavy_rows.py
// explain them. Here Gram matrices in double stand in for QR, and pivoted Cholesky for the SVD.
#pragma once

#include "extended.h"

namespace jsketch {
namespace {

// out -= C B, for `rows` rows of C, whose entry (i, k) is c[i * down + k * across]. The rows of B
// and of out have `width` entries.
inline void subtract_product(double* out, const double* c, int64_t down, int64_t across,
                             const double* b, int64_t rows, int64_t depth, int64_t width) {
  for (int64_t i = 0; i < rows;) {
    const bool band = i + kBand <= rows;
    double* x = out + i * width;
    if (band) eliminate<double, kBand>(x, x, c + i * down, down, across, b, depth, width, width, 1);
    if (!band) eliminate<double, 1>(x, x, c + i * down, down, across, b, depth, width, width, 1);
    i += band ? kBand : 1;
  }
}

// out = C B, likewise.
inline void product_into(double* out, const double* c, int64_t down, int64_t across,
                         const double* b, int64_t rows, int64_t depth, int64_t width) {
  memset(out, 0, rows * width * sizeof *out);
  subtract_product(out, c, down, across, b, rows, depth, width);
  for (int64_t i = 0; i < rows * width; ++i) out[i] = -out[i];
}

// All sizes are in the units of A as it is given. Only `write` divides by `scale`.
struct Pseudoinverse {
  static constexpr double kEps = kEpsilon<float>, kSpare = 2896;  // 1 / sqrt(kEps)
  const Extended& p;
  Pool& pool;
  const int64_t n = p.a.backward ? p.a.n : p.a.m, d = p.a.backward ? p.a.m : p.a.n;
  const int64_t width = p.a.width, order = d + width;
  const double ridge = p.ridge * p.scale * p.scale, rounding = kEps * (8 + __builtin_sqrt(d));

  // The result. `inverse` and `x` are for columns divided by `scales`.
  double *inverse = nullptr, *x = nullptr, *scales = nullptr;
  double* null = nullptr;  // d - rank vectors, as rows
  double *units = nullptr, *weights = nullptr, level = 1, light = 1;
  int64_t rank = d;
  bool resolved = true;

  // Work space. The matrices have room for d rows of `order` or of 2 d entries.
  double *r = nullptr, *h = nullptr, *work = nullptr, *lengths = nullptr, *sizes = nullptr;
  double* kept = nullptr;     // 1 for each of `rank` independent columns, and otherwise 0
  int64_t* pivots = nullptr;  // where each null vector has its 1

  void run() {
    with_buffer(pool, (2 * d * order + d) * sizeof(double), [&](void* memory) {
      r = static_cast<double*>(memory), inverse = r + d * order, x = inverse + d * d;
      scales = x + d * width;
      with_extended_gram(p, width, pool, nullptr, [&](double* g) {
        equilibrate(g, d, order, ridge, p.scale, scales);
        cholesky_solve(g, d, width, r, x);
        invert(r, d, order, inverse);
        double trace = 0;
        for (int64_t j = 0; j < d; ++j) trace += g[j * order + j];
        // Data that is not finite has no better factorisation, and gives NaN as it is.
        resolved = dot(inverse, inverse, d * d) * trace * rounding * rounding < 1 || trace != trace;
      });
      resolved ? write() : reveal_rank();
    });
  }

  // For a matrix that is rank deficient, or only looks so.
  void reveal_rank() {
    const int64_t matrix = d * (d + max(d, width));
    const int64_t entries = d * d + 2 * matrix + 2 * n + 5 * d;
    with_buffer(pool, entries * sizeof(double), [&](void* memory) {
      null = static_cast<double*>(memory), h = null + d * d, work = h + matrix;
      weights = work + matrix, lengths = weights + n, units = lengths + n, kept = units + d;
      pivots = reinterpret_cast<int64_t*>(kept + d), sizes = kept + 2 * d;
      find_rank();
      weigh_rows();
      with_extended_gram(p, width, pool, weights, [&](double* g) { solve_at_rank(g); });
      write();
    });
  }

  bool are_alike(const double* values, double factor) const {
    double least = values[0], most = values[0];
    for (int64_t j = 1; j < d; ++j) {
      least = values[j] < least ? values[j] : least, most = values[j] > most ? values[j] : most;
    }
    return most <= factor * least;
  }

  // Sets `rank`, `kept`, `null`, `lengths` and `units`, from the row scaling that shows the most.
  void find_rank() {
    const float* matrix = static_cast<const float*>(p.a.matrix);
    const int64_t down = p.a.backward ? p.a.stride : 1, across = p.a.backward ? 1 : p.a.stride;
    double largest = 0, margin = 0;
    for (int64_t j = 0; j < d; ++j) largest = scales[j] > largest ? scales[j] : largest;
    rank = -1;
    for (int tries = 0; tries < (are_alike(scales, 2) ? 1 : 2); ++tries) {
      if (rank == d && margin >= 0.01) break;
      for (int64_t j = 0; j < d; ++j) sizes[j] = 1 / (tries ? largest : scales[j]);
      for (int64_t i = 0; i < n; ++i) {
        double sum = 0;
        for (int64_t j = 0; j < d; ++j) {
          const double entry = matrix[i * down + j * across] * sizes[j];
          sum += entry * entry;
        }
        weights[i] = sum > 0 ? 1 / __builtin_sqrt(sum) : 0;
      }
      with_extended_gram(p, 0, pool, weights, [&](double* g) {
        double *columns = sizes + d, *chosen = inverse, last = 0;
        equilibrate(g, d, d, 0, p.scale, columns);
        const int64_t count = choose_columns(g, chosen, last);
        if (count < rank || (count == rank && last <= 10 * margin)) return;
        rank = count, margin = last;
        memcpy(kept, chosen, d * sizeof *kept);
        for (int64_t j = 0; j < d; ++j) units[j] = tries ? largest : scales[j];
        for (int64_t i = 0; i < n; ++i) lengths[i] = weights[i] > 0 ? 1 / weights[i] : 0;
        if (rank < d) find_null_vectors(g, columns, margin);
      });
    }
  }

  // Pivoted Cholesky of G less a shift. While its pivots are positive, the chosen columns have no
  // singular value below the rounding, even in a matrix like Kahan's. The shift is capped, since a
  // value that many columns share shows only in part in each. The length of each row of the factor
  // is near a singular value of the whole matrix, and is held to the rounding of the largest.
  // Returns the count. `margin` becomes the last column's distance from the span of the others.
  int64_t choose_columns(const double* g, double* chosen, double& margin) const {
    double *pivot = sizes, trace = 0;
    for (int64_t j = 0; j < d; ++j) trace += g[j * d + j];
    double largest = dot(g, g, d * d) / trace;  // a lower bound on the largest eigenvalue
    for (int64_t j = 0; j < d; ++j) {
      const double own = g[j * d + j], size = largest < 16 * own ? largest : 16 * own;
      pivot[j] = own - rounding * rounding * size, chosen[j] = 0;
    }
    for (int64_t count = 0;; ++count) {
      int64_t best = -1;
      for (int64_t j = 0; j < d; ++j) {
        if (!chosen[j] && pivot[j] > (best < 0 ? 0 : pivot[best])) best = j;
      }
      if (best < 0) return count;
      const double distance = __builtin_sqrt(pivot[best]);
      double *row = r + count * d, squared = 0;
      eliminate<double, 1>(row, g + best * d, r + best, 0, d, r, count, d, d, 1 / distance);
      for (int64_t j = 0; j < d; ++j) {
        if (!chosen[j]) pivot[j] -= row[j] * row[j], squared += row[j] * row[j];
      }
      largest = squared > largest ? squared : largest;
      if (squared <= rounding * rounding * largest) return count;
      chosen[best] = 1, margin = distance;
    }
  }

  // Copies G into `h`, whose rows are `to` apart, with the identity for the columns not kept.
  void restrict_to_kept(const double* g, int64_t from, int64_t to) const {
    for (int64_t i = 0; i < d; ++i) {
      for (int64_t j = 0; j < d; ++j) h[i * to + j] = kept[i] && kept[j] ? g[i * from + j] : i == j;
    }
  }

  // Each column that is not kept, as a combination of the others, gives a null vector. They end in
  // echelon form, in the matrix's own units.
  void find_null_vectors(const double* g, const double* columns, double margin) const {
    const int64_t k = d - rank;
    for (int64_t j = 0, u = 0; j < d; ++j) {
      if (!kept[j]) pivots[u++] = j;
    }
    restrict_to_kept(g, d, d + k);
    for (int64_t i = 0; i < d; ++i) {
      for (int64_t u = 0; u < k; ++u) h[i * (d + k) + d + u] = -kept[i] * g[i * d + pivots[u]];
    }
    cholesky_solve(h, d, k, work, r);
    for (int64_t u = 0; u < k; ++u) {
      for (int64_t i = 0; i < d; ++i) null[u * d + i] = r[i * k + u] + (i == pivots[u]);
    }
    const double noise = rounding * kSpare < margin ? rounding / margin : 1 / kSpare;
    if (!are_alike(columns, 8)) pivot_on_small_columns(columns, noise);
    for (int64_t u = 0; u < k; ++u) {
      for (int64_t i = 0; i < d; ++i) null[u * d + i] *= columns[pivots[u]] / columns[i];
    }
  }

  // Gauss-Jordan elimination, whose pivots are the largest entries in the matrix's own units.
  void pivot_on_small_columns(const double* columns, double noise) const {
    double* const end = null + (d - rank) * d;
    for (double* v = null; v < end; v += d) {
      memset(sizes, 0, d * sizeof *sizes);
      for (double* w = v; w < end; w += d) {
        for (int64_t i = 0; i < d; ++i) {
          sizes[i] = __builtin_fabs(w[i]) > sizes[i] ? __builtin_fabs(w[i]) : sizes[i];
        }
      }
      int64_t at = 0;
      for (int64_t i = 0; i < d; ++i) {
        if (sizes[i] <= noise) sizes[i] = 0;
        if (sizes[i] * columns[at] > sizes[at] * columns[i]) at = i;
      }
      double* best = v;
      for (double* w = v; w < end; w += d) {
        for (int64_t i = 0; i < d; ++i) w[i] = sizes[i] > 0 ? w[i] : 0;
        if (__builtin_fabs(w[at]) > __builtin_fabs(best[at])) best = w;
      }
      const double pivot = best[at];
      for (int64_t i = 0; i < d; ++i) {
        const double entry = best[i] / pivot;
        best[i] = v[i], v[i] = entry;
      }
      for (double* w = null; w < end; w += d) {
        if (w != v) axpy(w, -w[at], v, d);
      }
      pivots[(v - null) / d] = at;
    }
  }

  // Sets `weights`, `level` and `light`.
  void weigh_rows() {
    double* longest = sizes;  // rank + 1 lengths, from the longest down
    memset(longest, 0, (rank + 1) * sizeof *longest);
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t at = rank; at >= 0 && lengths[i] > longest[at]; --at) {
        if (at < rank) longest[at + 1] = longest[at];
        longest[at] = lengths[i];
      }
    }
    double rest = 0;
    for (int64_t i = 0; i < n; ++i)
      rest += lengths[i] <= longest[rank] ? lengths[i] * lengths[i] : 0;
    for (int64_t j = 0; j < d; ++j) rest += ridge / (units[j] * units[j]);
    light = __builtin_sqrt(rest / d);
    level = light > 0 ? light * kSpare : longest[max(0, rank - 1)];
    for (int64_t i = 0; i < n; ++i) {
      const double share = lengths[i] > 2 * level ? magnitude(level / lengths[i]) : 1;
      weights[i] = share > 0x1p-126 ? share : 0x1p-126;  // the least float
    }
  }

  // Sets `inverse`, `x`, `scales` and `resolved`, from the Gram matrix of the weighted [A B].
  void solve_at_rank(double* g) {
    equilibrate(g, d, order, ridge, p.scale, scales);
    double* echelon = work + d * d;
    memcpy(echelon, null, (d - rank) * d * sizeof *null);
    orthonormalize_null();
    if (ridge_fills_null()) {
      rank = d;
      for (int64_t j = 0; j < d; ++j) kept[j] = 1;
    }
    restrict_to_kept(g, order, d);
    for (int64_t j = 0; j < d; ++j) h[j * d + j] *= 1 - 16 * kEps * kEps;
    resolved = factor_in_place(h, d, d);

    restrict_to_kept(g, order, order);
    for (int64_t i = 0; i < d; ++i) memcpy(h + i * order + d, g + i * order + d, width * sizeof *g);
    cholesky_solve(h, d, width, r, x);
    invert(r, d, order, inverse);
    if (rank == d) return;
    for (int64_t j = 0; j < d; ++j) inverse[j * d + j] *= kept[j];
    shorten(echelon);
    solve_in_span(g);
  }

  // The null vectors are null only to rounding. So the problem is solved again, in the span of
  // P = `inverse`. With G = R^T R, its matrix W = R P is nearly orthonormal. Forming P^T G P
  // directly would square the condition of P.
  void solve_in_span(const double* g) {
    shifted_cholesky(g, d, order, 1, h);
    product_into(work, h, order, 1, inverse, d, d, d);
    for (int64_t i = 0; i < d; ++i) memcpy(h + i * order, work + i * d, d * sizeof *h);
    product_into(r, h, 1, order, h, d, d, order);
    for (int64_t j = 0; j < d; ++j) r[j * order + j] += !kept[j];
    cholesky_solve(r, d, width, h, work);
    product_into(x, inverse, d, 1, work, d, d, width);
    invert(h, d, order, work);
    product_into(r, inverse, d, 1, work, d, d, d);
    inverse = r;
  }

  // Gram-Schmidt only combines the vectors, which keeps each of them null.
  void orthonormalize_null() const {
    for (double* v = null; v < null + (d - rank) * d; v += d) {
      for (const double* w = null; w < v; w += d) axpy(v, -dot(v, w, d), w, d);
      const double factor = 1 / __builtin_sqrt(dot(v, v, d));
      for (int64_t i = 0; i < d; ++i) v[i] *= factor;
    }
  }

  bool ridge_fills_null() const {
    for (int64_t i = 0; ridge > 0 && i < d; ++i) {
      double sum = 0;
      for (int64_t u = 0; u < d - rank; ++u) sum += null[u * d + i] * null[u * d + i];
      if (ridge * sum > rounding * rounding * d * scales[i] * scales[i]) return true;
    }
    return false;
  }

  // Removes the null space from the columns of `inverse`: by elimination, and then by projection.
  void shorten(const double* echelon) const {
    const int64_t k = d - rank;
    for (int64_t i = 0; i < d; ++i) {
      for (int64_t j = 0; j < d; ++j) inverse[i * d + j] /= scales[i];
    }
    for (int64_t u = 0; u < k; ++u) memcpy(r + u * d, inverse + pivots[u] * d, d * sizeof *r);
    subtract_product(inverse, echelon, 1, d, r, d, k, d);
    product_into(r, null, d, 1, inverse, k, d, d);
    subtract_product(inverse, null, 1, d, r, d, k, d);
    for (int64_t i = 0; i < d; ++i) {
      for (int64_t j = 0; j < d; ++j) inverse[i * d + j] *= scales[i];
    }
  }

  // In the order of least_squares.py.
  void write() const {
    float* to = static_cast<float*>(p.a.out);
    auto append_unscaled = [&](const double* from, int64_t columns) {
      for (int64_t i = 0; i < d; ++i) {
        const double factor = p.scale / scales[i];
        for (int64_t j = 0; j < columns; ++j) *to++ = from[i * columns + j] * factor;
      }
    };
    append_unscaled(inverse, d);
    memset(to, 0, d * d * sizeof *to);
    for (int64_t u = 0; u < d - rank; ++u) {
      for (int64_t i = 0; i < d; ++i) to[i * d + rank + u] = null[u * d + i];
    }
    to += d * d, *to++ = rank;
    for (int64_t j = 0; j < d; ++j) *to++ = scales[j] / p.scale;
    append_unscaled(x, width);
    *to++ = resolved;
    for (int64_t i = 0; i < n; ++i) *to++ = weights ? weights[i] : 1;
    for (int64_t j = 0; j < d; ++j) *to++ = units ? units[j] / p.scale : 1;
    *to++ = level, *to++ = light;
  }
};

inline void pseudoinverse(const Extended& p, Pool& pool) { Pseudoinverse{p, pool}.run(); }

}  // namespace
}  // namespace jsketch
