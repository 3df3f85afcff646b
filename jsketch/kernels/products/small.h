// Factorisations of the small matrices inside an iteration, on one thread. See small.py.
#pragma once

#include "triangular.h"

namespace jsketch {
namespace {

// Turns x into v with (I - v v^T) x = beta e_1, and returns beta.
template <typename T>
T reflector(T* x, int64_t count) {
  T largest = 0;
  for (int64_t i = 1; i < count; ++i) {
    if (__builtin_fabs(x[i]) > largest) largest = __builtin_fabs(x[i]);
  }
  const T first = x[0];
  if (largest < (sizeof(T) == 4 ? 1e-30 : 1e-290)) return memset(x, 0, count * sizeof(T)), first;
  largest = __builtin_fmax(largest, __builtin_fabs(first));
  for (int64_t i = 0; i < count; ++i) x[i] /= largest;
  const T length = __builtin_copysign(__builtin_sqrt(dot(x, x, count)), first);
  x[0] += length;
  const T scale = 1 / __builtin_sqrt(length * x[0]);
  for (int64_t i = 0; i < count; ++i) x[i] *= scale;
  return -length * largest;
}

// Reflects entries [first, columns) of rows [top, rows).
template <typename T>
void reflect_rows(T* a, int64_t top, int64_t rows, int64_t first, int64_t columns, const T* v) {
  for (T* row = a + top * columns + first; top < rows; ++top, row += columns) {
    axpy(row, -dot(row, v, columns - first), v, columns - first);
  }
}

// Implicit QR steps with Wilkinson's shift on a tridiagonal matrix, applied to the rows of q.
// Returns false if they do not converge, which takes input that is not finite.
template <typename T>
bool diagonalize(double* d, double* e, T* q, int64_t n) {
  double size = 0;
  for (int64_t i = 0; i < n; ++i)
    size = __builtin_fmax(size, __builtin_fabs(d[i]) + __builtin_fabs(e[i]));
  const double negligible = size * (sizeof(T) == 4 ? 1e-8 : 2.3e-16);
  for (int64_t last = n - 1, budget = 40 * n; last > 0;) {
    int64_t first = last;
    while (first > 0 && !(__builtin_fabs(e[first - 1]) <= negligible)) --first;
    if (first == last) {
      --last;
      continue;
    }
    if (--budget < 0) return false;
    const double half = (d[last - 1] - d[last]) / 2, off = e[last - 1] * e[last - 1];
    const double shift =
        d[last] - off / (half + __builtin_copysign(__builtin_sqrt(half * half + off), half));
    double x = d[first] - shift, bulge = e[first];
    for (int64_t k = first; k < last; ++k) {
      const double r = __builtin_sqrt(x * x + bulge * bulge);
      const double c = r > 0 ? x / r : 1, s = r > 0 ? bulge / r : 0;
      if (k > first) e[k - 1] = r;
      const double turn = s * (d[k + 1] - d[k]) + 2 * c * e[k];
      d[k] += s * turn, d[k + 1] -= s * turn;
      x = e[k] = c * turn - e[k];
      if (k + 1 < last) bulge = s * e[k + 1], e[k + 1] *= c;
      T* __restrict upper = q + k * n;
      T* __restrict lower = upper + n;
      const T cosine = c, sine = s;
      for (int64_t j = 0; j < n; ++j) {
        const T a = upper[j], b = lower[j];
        upper[j] = cosine * a + sine * b, lower[j] = cosine * b - sine * a;
      }
    }
  }
  return true;
}

// (n, n) to (n + 1, n): the eigenvectors of its symmetric part as rows, then the eigenvalues, from
// the largest down. All is NaN if an entry is not finite.
template <typename T>
void eigh(const Small& p, Pool& pool) {
  const int64_t n = p.rows;
  with_buffer(pool, 2 * n * sizeof(double) + (n + 1) * n * sizeof(T), [&](void* memory) {
    double *d = static_cast<double*>(memory), *e = d + n;
    T *a = reinterpret_cast<T*>(e + n), *w = a + n * n, *q = static_cast<T*>(p.out);
    const T* in = static_cast<const T*>(p.in);
    double largest = 0, poison = 0;
    for (int64_t i = 0; i < n * n; ++i) {
      largest = __builtin_fabs(in[i]) > largest ? __builtin_fabs(in[i]) : largest;
      poison += 0 * in[i];
    }
    const double scale = largest > 1e-300 ? __builtin_ldexp(1, __builtin_ilogb(largest)) : 1;
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t j = 0; j < n; ++j)
        a[i * n + j] = in[i * n + j] * (0.5 / scale) + in[j * n + i] * (0.5 / scale);
    }
    for (int64_t i = 0; i < n; ++i) {
      const int64_t rest = n - i - 1;
      T* v = a + i * n + i + 1;
      d[i] = v[-1], e[i] = rest ? reflector(v, rest) : 0;
      for (int64_t j = 0; j < rest; ++j) w[j] = dot(v + (j + 1) * n, v, rest);
      axpy(w, -dot(w, v, rest) / 2, v, rest);
      for (int64_t j = 0; j < rest; ++j) {
        axpy(v + (j + 1) * n, -v[j], w, rest);
        axpy(v + (j + 1) * n, -w[j], v, rest);
      }
    }
    identity(q, n, n);
    for (int64_t i = n - 2; i >= 0; --i) reflect_rows(q, i + 1, n, i + 1, n, a + i * n + i + 1);
    if (poison != 0 || !diagonalize(d, e, q, n)) {
      for (int64_t i = 0; i < (n + 1) * n; ++i) q[i] = __builtin_nan("");
      return;
    }
    for (int64_t i = 0; i < n; ++i) {
      int64_t best = i;
      for (int64_t j = i + 1; j < n; ++j) best = d[j] > d[best] ? j : best;
      q[n * n + i] = d[best] * scale, d[best] = d[i];
      for (int64_t j = 0; j < n; ++j) {
        const T entry = q[i * n + j];
        q[i * n + j] = q[best * n + j], q[best * n + j] = entry;
      }
    }
  });
}

// Rotates pairs among k rows until their first n entries are orthogonal to within `tol`: one-sided
// Jacobi. A row whose squared length is below `negligible` counts as zero.
inline void orthogonalize_rows(double* rows, int64_t k, int64_t n, int64_t stride, double tol,
                               double negligible) {
  bool rotated = true;
  for (int sweep = 0; rotated && sweep < 40; ++sweep) {
    rotated = false;
    for (double* x = rows; x < rows + k * stride; x += stride) {
      for (double* y = x + stride; y < rows + k * stride; y += stride) {
        double a = 0, b = 0, c = 0;
        for (int64_t i = 0; i < n; ++i) a += x[i] * x[i], b += y[i] * y[i], c += x[i] * y[i];
        if (!(c * c > tol * tol * a * b && a > negligible && b > negligible)) continue;
        const double half = (b - a) / 2, radius = __builtin_sqrt(half * half + c * c);
        const double side = __builtin_fabs(half) + radius;
        const double unit = 1 / __builtin_sqrt(2 * radius * side);
        const double cosine = side * unit, sine = (half < 0 ? -c : c) * unit;
        for (int64_t i = 0; i < stride; ++i) {
          const double first = x[i], second = y[i];
          x[i] = cosine * first - sine * second, y[i] = sine * first + cosine * second;
        }
        rotated = true;
      }
    }
  }
}

// Makes `row` a unit vector orthogonal to the orthonormal rows from `first` up to it. It starts
// from the axis of which those hold the least.
inline void complete_basis(const double* first, double* row, int64_t n, int64_t stride) {
  int64_t axis = 0;
  for (int64_t i = 0; i < n; ++i) {
    row[i] = 0;
    for (const double* u = first; u < row; u += stride) row[i] += u[i] * u[i];
    if (row[i] < row[axis]) axis = i;
  }
  for (int64_t i = 0; i < n; ++i) row[i] = i == axis;
  for (const double* u = first; u < row; u += stride) axpy(row, -dot(u, row, n), u, n);
  const double length = __builtin_sqrt(dot(row, row, n));
  for (int64_t i = 0; i < n; ++i) row[i] /= length;
}

// A finite (n, k) matrix with n >= k, to (n + k + 1, k): U, V and the descending singular values.
template <typename T>
void svd(const Small& p, Pool& pool) {
  constexpr double kNegligible = 1e-130;  // the product of two such and tol² does not underflow
  const int64_t n = p.rows, k = p.columns, stride = n + k;
  const T* in = static_cast<const T*>(p.in);
  T* out = static_cast<T*>(p.out);
  with_buffer(pool, k * (stride + 1) * sizeof(double), [&](void* memory) {
    double *rows = static_cast<double*>(memory), *squares = rows + k * stride;  // [A^T I]
    double largest = 0;
    for (int64_t i = 0; i < n * k; ++i)
      largest = __builtin_fabs(in[i]) > largest ? __builtin_fabs(in[i]) : largest;
    const double scale = magnitude(largest);
    for (int64_t j = 0; j < k; ++j) {
      for (int64_t i = 0; i < n; ++i) rows[j * stride + i] = in[i * k + j] / scale;
      for (int64_t i = 0; i < k; ++i) rows[j * stride + n + i] = i == j;
    }
    orthogonalize_rows(rows, k, n, stride, sizeof(T) == 4 ? 1e-8 : 1e-15, kNegligible);
    for (int64_t j = 0; j < k; ++j) squares[j] = dot(rows + j * stride, rows + j * stride, n);
    for (int64_t j = 0; j < k; ++j) {
      int64_t best = j;
      for (int64_t i = j + 1; i < k; ++i) best = squares[i] > squares[best] ? i : best;
      const double square = squares[best], value = __builtin_sqrt(square);
      squares[best] = squares[j];
      double *row = rows + j * stride, *other = rows + best * stride;
      for (int64_t i = 0; i < stride; ++i) {
        const double entry = other[i];
        other[i] = row[i], row[i] = i < n ? entry / value : entry;
      }
      if (!(square > kNegligible)) complete_basis(rows, row, n, stride);
      for (int64_t i = 0; i < stride; ++i) out[i * k + j] = row[i];
      out[stride * k + j] = value * scale;
    }
  });
}

}  // namespace
}  // namespace jsketch
