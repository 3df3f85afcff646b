// The direct method of `solve_psd` and `logdet`, with its scaling and its checks, in one call.
// functions/solve.py and functions/determinant.py have the same steps in plain JAX.
#pragma once

#include "products/tall.h"
#include "products/triangular.h"

namespace jsketch {
namespace {

// As `magnitude` in floats.py, given the largest entry.
template <typename T>
T power_of_two(T largest) {
  constexpr double kTiny = sizeof(T) == 4 ? 0x1p-126 : 0x1p-1022;
  if (!__builtin_isfinite(largest)) return __builtin_nan("");
  return largest < kTiny ? 1 : largest > 1 / kTiny ? 1 / kTiny : magnitude(largest);
}

// M = (A + diag(shift)) / scale. The scale centres the diagonal on one, and is NaN unless that is
// positive.
template <typename T>
struct ScaledSystem {
  const Definite& p;
  const T* a;
  const int64_t n;
  T scale;

  explicit ScaledSystem(const Definite& p) : p(p), a(static_cast<const T*>(p.matrix)), n(p.n) {
    T least = __builtin_inf(), most = 0;
    for (int64_t i = 0; i < n; ++i) {
      const T entry = a[i * n + i] + shift(i);
      least = entry < least ? entry : least, most = entry > most ? entry : most;
    }
    scale = power_of_two<T>(least > 0 ? __builtin_sqrt(least) * __builtin_sqrt(most) : 0 / T(0));
  }

  T shift(int64_t i) const { return static_cast<const T*>(p.shift)[p.shift_each ? i : 0]; }
  T diagonal(int64_t i) const { return (a[i * n + i] + shift(i)) / scale; }

  void write(T* m, Pool& pool) const {
    const T inverse = 1 / scale;
    in_bands(pool, n, [&](int64_t top, int64_t bottom) {
      for (int64_t at = top * n; at < bottom * n; ++at) m[at] = a[at] * inverse;
      for (int64_t i = top; i < bottom; ++i) m[i * n + i] = diagonal(i);
    });
  }

  // Y = M X
  void multiply(const T* x, T* y, Pool& pool) const {
    const int64_t width = p.width;
    if (width == 1 && n < 256) {
      for (int64_t i = 0; i < n; ++i) y[i] = dot(a + i * n, x, n);
    } else {
      tall_product<T>({a, x, y, n, n, width, true, false, n, nullptr, false}, pool);
    }
    const T inverse = 1 / scale;
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t at = i * width; at < (i + 1) * width; ++at)
        y[at] = y[at] * inverse + shift(i) * inverse * x[at];
    }
  }
};

// X = (R^T R)^-1 B
template <typename T>
void solve_factored(const T* r, int64_t n, const T* b, T* x, int64_t width, Pool& pool) {
  substitute<T>({r, b, x, n, width, true}, pool);
  substitute<T>({r, x, x, n, width, false}, pool);
}

// The largest magnitude among `count` entries that lie `step` apart, or NaN if any is NaN.
template <typename T>
T largest_entry(const T* x, int64_t count, int64_t step) {
  T largest = 0;
  for (int64_t i = 0; i < count; ++i) {
    const T size = x[i * step] < 0 ? -x[i * step] : x[i * step];
    largest = size > largest || size != size ? size : largest;
  }
  return largest;
}

template <typename T>
T length(const T* x, int64_t count, int64_t step) {
  double sum = 0;
  for (int64_t i = 0; i < count; ++i) sum += double(x[i * step]) * x[i * step];
  return __builtin_sqrt(sum);
}

// Solves for the (n, width) right side, with rounds of refinement while they halve a residual that
// is above the tolerance. Three rows follow X: the residuals' lengths, whether each column is
// accepted, and the number of rounds.
template <typename T>
void definite_solve(const Definite& p, Pool& pool) {
  constexpr int kRounds = 8;
  const ScaledSystem<T> M(p);
  const int64_t n = p.n, width = p.width, count = n * width;
  const T* given = static_cast<const T*>(p.in);
  T *x = static_cast<T*>(p.out), *residuals = x + count, *accepted = residuals + width;
  with_buffer(pool, (n * n + 2 * count + 2 * width) * sizeof(T), [&](void* memory) {
    T *r = static_cast<T*>(memory), *b = r + n * n, *left = b + count;
    T *sizes = left + count, *lengths = sizes + width;
    M.write(r, pool);
    const bool definite = factor(r, n, pool) && __builtin_isfinite(r[n * n - 1]);
    for (int64_t c = 0; c < width; ++c) {
      sizes[c] = power_of_two(largest_entry(given + c, n, width));
      for (int64_t at = c; at < count; at += width) b[at] = given[at] / sizes[c];
      residuals[c] = lengths[c] = length(b + c, n, width);
    }
    int rounds = 0;
    for (bool gaining = true; gaining && rounds < kRounds; ++rounds) {
      solve_factored(r, n, rounds ? left : b, rounds ? left : x, width, pool);
      if (rounds) axpy(x, T(1), left, count);
      M.multiply(x, left, pool);
      for (int64_t at = 0; at < count; ++at) left[at] = b[at] - left[at];
      gaining = false;
      for (int64_t c = 0; c < width; ++c) {
        const T residual = length(left + c, n, width);
        gaining |= definite && residual > p.tol * lengths[c] && residual < residuals[c] / 2;
        residuals[c] = residual;
      }
    }
    for (int64_t c = 0; c < width; ++c) {
      const T unit = definite ? sizes[c] / M.scale : T(__builtin_nan(""));
      const T largest = largest_entry(x + c, n, width);
      T underflowed = 0;
      for (int64_t at = c; at < count; at += width) {
        if (x[at] * unit == 0) underflowed += __builtin_fabs(x[at]);
        x[at] *= unit;
      }
      accepted[c] = residuals[c] <= p.accepted * lengths[c] &&
                    underflowed <= kEpsilon<T> * largest && __builtin_isfinite(largest * unit);
      residuals[c] *= definite ? sizes[c] : unit;
      accepted[width + c] = rounds;
    }
  });
}

// The test of `is_hermitian` in functions/probes.py. `sums` has room for two rows.
template <typename T>
bool is_symmetric(const T* m, int64_t n, T* sums, Pool& pool) {
  asymmetry<T>({m, sums, n, n}, pool);
  for (int64_t i = 0; i < n; ++i) {
    if (!(sums[n + i] <= 4e-3 * 4e-3 * __builtin_fabs(sums[i]) + 3e-5 * 3e-5)) return false;
  }
  return true;
}

// The log-determinant and its rounding error, or NaN twice. `p.in` has standard normal probes.
template <typename T>
void definite_logdet(const Definite& p, Pool& pool) {
  const ScaledSystem<T> M(p);
  const int64_t n = p.n, width = p.width, count = n * width;
  with_buffer(pool, (n * n + 2 * count + 2 * n) * sizeof(T), [&](void* memory) {
    T *r = static_cast<T*>(memory), *x = r + n * n, *z = x + count;
    M.write(r, pool);
    bool definite = is_symmetric(r, n, z + count, pool) && factor(r, n, pool);

    // Returns the sum of the entries of diag(M) X ∘ X.
    auto weighted_squares = [&] {
      double sum = 0;
      for (int64_t i = 0; i < n; ++i) {
        const double weight = M.diagonal(i);
        for (int64_t at = i * width; at < (i + 1) * width; ++at) sum += weight * x[at] * x[at];
      }
      return sum;
    };
    substitute<T>({r, p.in, x, n, width, false}, pool);
    const double sensitivity = weighted_squares() / width;  // estimates tr(M^-1 diag M)
    if (definite && !(4 * kEpsilon<T> * sensitivity < 1e-3)) {
      for (int64_t at = 0; at < count; ++at) z[at] = M.diagonal(at / width) * x[at];
      solve_factored(r, n, z, x, width, pool);
      definite = dot(z, x, count) / weighted_squares() > 4 * kEpsilon<T>;
    }

    // The determinant of R is product * 2^exponent, so no large logarithms cancel.
    double product = 1, exponent = 0;
    for (int64_t i = 0; i < n; ++i) {
      product *= r[i * n + i];
      int bits = 0;
      if (product < 1e-100 || product > 1e100) product = __builtin_frexp(product, &bits);
      exponent += bits;
    }
    const double logarithm = 2 * (__builtin_log(product) + exponent * __builtin_log(2));
    const double of_scale = n * __builtin_log(M.scale);
    const double terms = sensitivity + __builtin_fabs(logarithm) + __builtin_fabs(of_scale) + n;
    T* out = static_cast<T*>(p.out);
    out[0] = definite ? logarithm + of_scale : __builtin_nan("");
    out[1] = definite ? 4 * kEpsilon<T> * terms : __builtin_nan("");
  });
}

}  // namespace
}  // namespace jsketch
