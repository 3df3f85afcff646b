// The leading eigenpairs of a symmetric matrix: Householder reduction, bisection, inverse
// iteration.
#pragma once

#include "runtime/simd.h"

namespace jsketch {
namespace {

// Reduces a matrix with entries of order one, from its last row up. Each row then holds the u of
// its reflection I - u u^T. Only the lower triangle is used, with whole vectors across the
// diagonal.
template <typename T>
struct Reduction {
  static constexpr int L = kLanes<T>, kRows = L < 4 ? L : 4, kParts = 4;
  int64_t n, stride;
  T* a;

  static int64_t pitch(int64_t n) { return (ceil_div(n, L) | (n > 64)) * L; }
  static int64_t entries(int64_t n) { return (round_up(n, kRows) + 2 + kParts) * pitch(n); }

  // Copies in a symmetric matrix, times `unit`.
  template <typename In>
  void read(const In* g, double unit) const {
    for (int64_t i = 0; i < round_up(n, kRows); ++i) {
      const int64_t length = round_up(i + 1, L), given = i < n ? min(n, length) : 0;
      for (int64_t j = 0; j < given; ++j) a[i * stride + j] = g[i * n + j] * unit;
      for (int64_t j = given; j < length; ++j) a[i * stride + j] = 0;
    }
  }

  // Takes v w^T + w v^T from rows [top, bottom), and adds their share of A u to p.
  void sweep(int64_t top, int64_t bottom, const T* v, const T* w, const T* u, T* p) const {
    for (; top < bottom; top += kRows) {
      T *rows = a + top * stride, vs[kRows], ws[kRows], us[kRows];
      Vec<T> dots[kRows] = {};
      UNROLL for (int i = 0; i < kRows; ++i)
        vs[i] = v[top + i], ws[i] = w[top + i], us[i] = u[top + i];
      auto update = [&](int64_t j, bool below) __attribute__((always_inline)) {
        const Vec<T> vj = load(v + j), wj = load(w + j), uj = load(u + j);
        Vec<T> sum = load(p + j);
        UNROLL for (int i = 0; i < kRows; ++i) {
          const Vec<T> entry = load(rows + i * stride + j) - vs[i] * wj - ws[i] * vj;
          store(rows + i * stride + j, entry);
          sum += us[i] * entry;
          if (below) dots[i] += entry * uj;
        }
        store(p + j, sum);
      };
      const int64_t diagonal = top / L * L;
      update(diagonal, false);
      for (int64_t j = 0; j < diagonal; j += L) update(j, true);
      UNROLL for (int i = 0; i < kRows; ++i) {
        if (diagonal) p[top + i] += total<T>(dots[i]);
      }
    }
  }

  // Leaves the diagonal in d, and in e[i] the entry between i - 1 and i.
  void run(double* d, double* e, Pool& pool) const {
    T *v = a + round_up(n, kRows) * stride, *w = v + stride, *p = w + stride;
    memset(v, 0, 2 * stride * sizeof(T));
    for (int64_t i = n - 1; i >= 0; --i) {
      const int64_t length = round_up(i + 1, L);
      T* u = a + i * stride;
      auto before = [=](int64_t j, int64_t end, Vec<T> x) {
        return iota<T>() < T(end - j) ? x : Vec<T>{};
      };
      const T vi = v[i], wi = w[i];
      d[i] = u[i] - 2 * vi * wi;
      const T last = i ? u[i - 1] - vi * w[i - 1] - wi * v[i - 1] : 0;
      Vec<T> sum = {};
      for (int64_t j = 0; j < length; j += L) {
        const Vec<T> x = before(j, i - 1, load(u + j) - vi * load(w + j) - wi * load(v + j));
        store(u + j, x), sum += x * x;
      }
      const T rest = total<T>(sum);
      const bool reflects = rest > (sizeof(T) == 4 ? 1e-30 : 1e-290);
      const T norm = __builtin_copysign(__builtin_sqrt(rest + last * last), last);
      const T scale = reflects ? 1 / __builtin_sqrt(norm * (norm + last)) : 0;
      e[i] = reflects ? -norm : last;
      for (int64_t j = 0; j < length; j += L) {
        store(u + j, scale * (iota<T>() == T(i - 1 - j) ? Vec<T>{} + (last + norm) : load(u + j)));
        store(v + j, before(j, i, load(v + j))), store(w + j, before(j, i, load(w + j)));
        store(p + j, Vec<T>{});
      }
      if (i < 1024) sweep(0, i, v, w, u, p);
      else shared_sweep(i, v, w, u, p, pool);
      const T half = dot(p, u, length) / 2;
      for (int64_t j = 0; j < length; j += L) {
        store(w + j, before(j, i, load(p + j) - half * load(u + j))), store(v + j, load(u + j));
      }
    }
  }

  // In parts of equal area.
  void shared_sweep(int64_t rows, const T* v, const T* w, const T* u, T* p, Pool& pool) const {
    auto edge = [=](int64_t part) {
      return round_up(rows * __builtin_sqrt(double(part) / kParts), kRows);
    };
    parallel(pool, kParts, 0, [&](int64_t part, void*) {
      T* sums = static_cast<T*>(memset(p + part * stride, 0, stride * sizeof(T)));
      sweep(edge(part), edge(part + 1), v, w, u, sums);
    });
    for (int part = 1; part < kParts; ++part) axpy(p, T(1), p + part * stride, stride);
  }

  // From eigenvectors of the tridiagonal matrix to those of A. They are padded with zeros. A pass
  // over a vector applies kRows reflections, whose rows all end in the same vector of lanes.
  void transform_back(T* vectors, int64_t count) const {
    for (int64_t top = 0; top < n; top += kRows) {
      const T* u = a + top * stride;
      const int64_t length = round_up(top + 1, L);
      T overlaps[kRows][kRows];
      for (int i = 1; i < kRows; ++i) {
        for (int j = 0; j < i; ++j) overlaps[i][j] = dot(u + i * stride, u + j * stride, length);
      }
      for (T* z = vectors; z < vectors + count * stride; z += stride) {
        Vec<T> sums[kRows] = {};
        for (int64_t j = 0; j < length; j += L) {
          UNROLL for (int i = 0; i < kRows; ++i)
            sums[i] += load(z + j) * load(u + i * stride + j);
        }
        T along[kRows];
        UNROLL for (int i = 0; i < kRows; ++i) {
          along[i] = total<T>(sums[i]);
          UNROLL for (int j = 0; j < i; ++j)
            along[i] -= overlaps[i][j] * along[j];
        }
        for (int64_t j = 0; j < length; j += L) {
          Vec<T> x = load(z + j);
          UNROLL for (int i = 0; i < kRows; ++i)
            x -= along[i] * load(u + i * stride + j);
          store(z + j, x);
        }
      }
    }
  }
};

struct Tridiagonal {
  const double *d, *e;
  int64_t n;

  double bound() const {
    double most = 0;
    for (int64_t i = 0; i < n; ++i) {
      const double row = __builtin_fabs(d[i]) + 2 * __builtin_fabs(e[i]);
      most = row > most ? row : most;
    }
    return 1.5 * most;
  }

  // The k largest eigenvalues, within `error`. Each lane counts those below one trial point.
  template <int Vectors = 2>
  void values(int64_t k, double error, double* out) const {
    constexpr int L = kLanes<double>, kPoints = Vectors * L;
    if (Vectors == 2 && k > kPoints) return values<4>(k, error, out);
    const double norm = bound();
    for (int64_t first = 0; first < k; first += kPoints) {
      const int count = min(kPoints, k - first), each = kPoints / count;
      double *low = out + first, points[kPoints] = {}, width = 2 * norm;
      for (int j = 0; j < count; ++j) low[j] = -norm;
      for (; width > error; width /= each + 1) {
        const double step = width / (each + 1);
        for (int j = 0; j < count; ++j) {
          for (int at = 0; at < each; ++at) points[j * each + at] = low[j] + (at + 1) * step;
        }
        Vec<double> x[Vectors], pivot[Vectors];
        Vec<uint64_t> below[Vectors] = {};
        UNROLL for (int v = 0; v < Vectors; ++v)
          x[v] = load(points + v * L), pivot[v] = Vec<double>{} + 1;
        for (int64_t i = 0; i < n; ++i) {
          const double square = e[i] * e[i] + 1e-200;  // a zero pivot then gives infinity, not NaN
          UNROLL for (int v = 0; v < Vectors; ++v) {
            pivot[v] = d[i] - x[v] - square / pivot[v];
            below[v] += (Vec<uint64_t>)pivot[v] >> 63;
          }
        }
        uint64_t counts[kPoints];
        memcpy(counts, below, sizeof counts);
        for (int j = 0; j < count; ++j) {
          int passed = 0;
          for (int at = 0; at < each; ++at)
            passed += int64_t(counts[j * each + at]) < n - first - j;
          low[j] += passed * step;
        }
      }
      for (int j = 0; j < count; ++j) low[j] += width / 2;
    }
  }

  // Row j of z becomes an eigenvector for values[j], orthogonal to the rows before it. Returns
  // whether its residual came within `error`. `work` has 5 n entries.
  bool vector(const double* values, int64_t j, double error, double* z, double* work) const {
    const double value = values[j], tiny = kEpsilon<double> * values[0];
    double *inverse = work, *next = inverse + n, *second = next + n, *factor = second + n;
    double *swapped = factor + n, *x = z + j * n;
    // Elimination with row exchanges. `pivot` and `right` are the row in hand.
    double pivot = d[0] - value, right = n > 1 ? e[1] : 0;
    uint32_t state = 2654435761u * (j + 1);
    for (int64_t i = 0; i < n; ++i) {
      const double under = i + 1 < n ? e[i + 1] : 0, centre = i + 1 < n ? d[i + 1] - value : 0;
      const double beyond = i + 2 < n ? e[i + 2] : 0;
      const bool swap = __builtin_fabs(under) > __builtin_fabs(pivot);
      const double lead = swap ? under : pivot;
      inverse[i] = 1 / (__builtin_fabs(lead) < tiny ? __builtin_copysign(tiny, lead) : lead);
      factor[i] = (swap ? pivot : under) * inverse[i], swapped[i] = swap;
      next[i] = swap ? centre : right, second[i] = swap ? beyond : 0;
      pivot = (swap ? right : centre) - factor[i] * next[i];
      right = swap ? -factor[i] * beyond : beyond;
      x[i] = int32_t(state = state * 1664525u + 1013904223u);
    }
    for (int round = 0; round < 6; ++round) {
      double held = x[0];
      for (int64_t i = 0; round && i + 1 < n; ++i) {  // the first round starts halfway
        const double lead = swapped[i] ? x[i + 1] : held, other = swapped[i] ? held : x[i + 1];
        x[i] = lead, x[i + 1] = held = other - factor[i] * lead;
      }
      double one = 0, two = 0;
      for (int64_t i = n - 1; i >= 0; --i) {
        x[i] = (x[i] - second[i] * two) * inverse[i] - next[i] * inverse[i] * one;
        two = one, one = x[i];
      }
      // The next round removes the vectors of distant values by itself. A pass that cancels much
      // is repeated.
      int64_t nearest = 0;
      while (!round && values[nearest] - value > 16 * error) ++nearest;
      double before = dot(x, x, n), after = before;
      for (int pass = 0; nearest < j && pass < 2 && (!pass || after < before / 4); ++pass) {
        for (const double* y = z + nearest * n; y < x; y += n) axpy(x, -dot(x, y, n), y, n);
        after = dot(x, x, n);
      }
      const double scale = 1 / __builtin_sqrt(after);
      for (int64_t i = 0; i < n; ++i) x[i] *= scale;
      if (round && residual(value, x) <= error) return true;
    }
    return false;
  }

  double residual(double value, const double* x) const {
    double sum = 0;
    for (int64_t i = 0; i < n; ++i) {
      const double r =
          (d[i] - value) * x[i] + (i ? e[i] * x[i - 1] : 0) + (i + 1 < n ? e[i + 1] * x[i + 1] : 0);
      sum += r * r;
    }
    return __builtin_sqrt(sum);
  }
};

// All n eigenvalues of a finite symmetric matrix, from the least up. They are bisected to a part in
// n of the rounding error, since callers add them up.
template <typename T>
void eigenvalues(const Small& p, Pool& pool) {
  const int64_t n = p.rows, entries = Reduction<T>::entries(n);
  const T* in = static_cast<const T*>(p.in);
  T largest = 0;
  for (int64_t i = 0; i < n * n; ++i)
    largest = __builtin_fabs(in[i]) > largest ? __builtin_fabs(in[i]) : largest;
  const double scale = magnitude(largest);
  with_buffer(pool, entries * sizeof(T) + 3 * n * sizeof(double), [&](void* memory) {
    const Reduction<T> reduction{n, Reduction<T>::pitch(n), static_cast<T*>(memory)};
    double *d = reinterpret_cast<double*>(reduction.a + entries), *e = d + n, *values = e + n;
    reduction.read(in, 1 / scale);
    reduction.run(d, e, pool);
    Tridiagonal{d, e, n}.values(n, kEpsilon<T> / n, values);
    for (int64_t i = 0; i < n; ++i) static_cast<T*>(p.out)[i] = values[n - 1 - i] * scale;
  });
}

}  // namespace
}  // namespace jsketch
