// The leading singular values and right vectors of A, from G = A^T A. See leading.py.
#pragma once

#include "triangular.h"
#include "tridiagonal.h"

namespace jsketch {
namespace {

// Factors G + shift diag(G), for the least shift tried that makes it definite, and returns that.
// A column of zeros gets a row of zeros. Columns past the first n are carried along.
template <typename In>
double shifted_cholesky(const In* g, int64_t n, int64_t stride, double unit, double* r) {
  double shift = (8 + 2 * __builtin_sqrt(n)) * kEpsilon<double>;
  for (;; shift *= 16) {
    for (int64_t i = 0; i < n * stride; ++i) r[i] = g[i] * unit;
    for (int64_t i = 0; i < n; ++i) {
      double& entry = r[i * stride + i];
      entry = entry == 0 ? 1 : entry * (1 + shift);
    }
    if (factor_in_place(r, n, stride) || shift > 1) break;
  }
  for (int64_t i = 0; i < n; ++i) r[i * stride + i] *= g[i * stride + i] * unit != 0;
  return shift;
}

// G is of type In. The result has the k vectors as its columns, and the values as a last row.
template <typename In, typename Out>
struct LeadingPairs {
  const In* g;
  int64_t n, k;
  double tol;
  Out* out;
  Pool& pool;
  double unit = 1;  // brings the entries of G to order one

  // Reduces G to tridiagonal form, in float where that is quicker and resolves the last value. If
  // double cannot either, the result is NaN, and another method takes over. The direct method has
  // none after it, and must keep the digits that LAPACK would, so it has the rotations.
  void run() {
    constexpr bool kDirect = sizeof(In) > sizeof(Out);
    double largest = 0;
    Vec<In> poison = {};
    for (int64_t i = 0; i < n; ++i) largest = g[i * n + i] > largest ? g[i * n + i] : largest;
    for (int64_t i = 0; i < n * n; i += kLanes<In>) poison += 0 * load(g + i, n * n - i);
    unit = 1 / magnitude(largest);
    if (total<In>(poison) == 0) {
      if (kDirect && n <= 4 && k > 1) return by_rotations();  // quicker than k bisections
      if (sizeof(In) == 4 && n > 256 && by_reduction<float>(false)) return;
      if (by_reduction<double>(kDirect && !is_graded(largest))) return;
      if (kDirect) return by_rotations();
    }
    for (int64_t i = 0; i < (n + 1) * k; ++i) out[i] = __builtin_nan("");
  }

  // Unless columns differ in scale, small values are lost in the rounding of the large columns.
  bool is_graded(double largest) const {
    int64_t large = 0;
    for (int64_t i = 0; i < n; ++i) large += g[i * n + i] > 1e-4 * largest;
    return large < k;
  }

  template <typename T>
  void write(int64_t j, double value, const T* vector, double scale) const {
    for (int64_t i = 0; i < n; ++i) out[i * k + j] = vector[i] * scale;
    const Out root = value > 0 ? __builtin_sqrt(value) / __builtin_sqrt(unit) : 0;
    out[n * k + j] = j && root > out[n * k + j - 1] ? out[n * k + j - 1] : root;
  }

  // In precision T, which errs by a few epsilons of the largest eigenvalue. Returns false if that
  // is too much for the last.
  template <typename T>
  bool by_reduction(bool regardless) const {
    constexpr int64_t kGroup = 16;
    const int64_t stride = Reduction<T>::pitch(n), entries = Reduction<T>::entries(n);
    bool done = false;
    const int64_t bytes = (entries + k * stride) * sizeof(T) + (7 * n + k + k * n) * sizeof(double);
    with_buffer(pool, bytes, [&](void* memory) {
      const Reduction<T> reduction{n, stride, static_cast<T*>(memory)};
      T* vectors = reduction.a + entries;
      double *d = reinterpret_cast<double*>(vectors + k * stride), *e = d + n, *work = e + n;
      double *values = work + 5 * n, *z = values + k;
      reduction.read(g, unit);
      reduction.run(d, e, pool);
      const Tridiagonal tridiagonal{d, e, n};
      tridiagonal.values(k, kEpsilon<T>, values);
      const double error = (4 + __builtin_sqrt(n) / 2) * kEpsilon<T> * values[0];
      if (!regardless && !(error < tol * values[k - 1] && values[0] > 0.5)) return;
      for (int64_t j = 0; j < k; ++j) {
        if (!tridiagonal.vector(values, j, 4 * error, z, work)) return;
        for (int64_t i = 0; i < stride; ++i) vectors[j * stride + i] = i < n ? z[j * n + i] : 0;
      }
      parallel(pool, ceil_div(k, kGroup), 0, [&](int64_t task, void*) {
        reduction.transform_back(vectors + task * kGroup * stride, min(kGroup, k - task * kGroup));
      });
      for (int64_t j = 0; j < k; ++j) write(j, values[j], vectors + j * stride, 1);
      done = true;
    });
    return done;
  }

  // Rotates the rows of the Cholesky factor until they are orthogonal. That keeps the digits of a
  // small value whose vector lies in small columns (Demmel and Veselic, 1992).
  void by_rotations() const {
    with_buffer(pool, (n + 1) * n * sizeof(double), [&](void* memory) {
      double *r = static_cast<double*>(memory), *squares = r + n * n;
      const double shift = shifted_cholesky(g, n, n, unit, r);
      const double skew = (2 + __builtin_sqrt(n)) * kEpsilon<double>;
      bool turned = true;
      for (int sweep = 0; turned && sweep < 60; ++sweep) {
        turned = false;
        for (int64_t i = 0; i < n; ++i) squares[i] = product(r + i * n, r + i * n);
        for (int64_t i = 0; i < n; ++i) {
          for (int64_t j = i + 1; j < n; ++j) {
            turned |= rotate(r + i * n, r + j * n, squares[i], squares[j], skew);
          }
        }
      }
      for (int64_t j = 0; j < k; ++j) {
        int64_t best = 0;
        for (int64_t i = 1; i < n; ++i) best = squares[i] > squares[best] ? i : best;
        double *row = r + best * n, length = product(row, row), moved = 0;
        if (length == 0) row[best] = 1;  // a column of zeros, whose row was never rotated
        for (int64_t i = 0; i < n; ++i) moved += shift * g[i * n + i] * unit * row[i] * row[i];
        write(j, length ? length - moved / length : 0, row,
              length ? 1 / __builtin_sqrt(length) : 1);
        squares[best] = -1;
      }
    });
  }

  // Of two rows. A vector's load would wait for the single entries that a short row was stored as.
  double product(const double* x, const double* y) const {
    if (n > 4) return dot(x, y, n);
    double sum = 0;
    for (int64_t i = 0; i < n; ++i) sum += x[i] * y[i];
    return sum;
  }

  // Rows with the squared lengths a and b, unless their cosine is below `skew`.
  bool rotate(double* __restrict x, double* __restrict y, double& a, double& b, double skew) const {
    const double c = product(x, y);
    if (!(__builtin_fabs(c) > skew * __builtin_sqrt(a) * __builtin_sqrt(b))) return false;
    const double half = (b - a) / 2, radius = __builtin_sqrt(half * half + c * c);
    const double tangent = c / (half + __builtin_copysign(radius, half));
    const double cosine = 1 / __builtin_sqrt(1 + tangent * tangent), sine = cosine * tangent;
    for (int64_t i = 0; i < n; ++i) {
      const double first = x[i], second = y[i];
      x[i] = cosine * first - sine * second, y[i] = sine * first + cosine * second;
    }
    const double moved = tangent * c;
    a = a - moved > a / 8 ? a - moved : product(x, x);
    b = b + moved > b / 8 ? b + moved : product(y, y);
    return true;
  }
};

template <typename T>
void gram_pairs(const Leading& p, Pool& pool) {
  LeadingPairs<T, T>{static_cast<const T*>(p.in), p.n, p.k, p.tol, static_cast<T*>(p.out), pool}
      .run();
}

}  // namespace
}  // namespace jsketch
