// The Ritz pairs of a Krylov space, and the tests that end Lanczos. linalg/stopping.py explains
// both, and has the same steps in plain JAX, where XLA compiles twenty loops for them.
#pragma once

#include "small.h"

namespace jsketch {
namespace {

// From the upper triangle of H to (order + 1, order): the eigenvectors of its leading block of
// `size` as columns, and then their values, from the largest down. All else is zero.
template <typename T>
void ritz_pairs(const Ritz& p, Pool& pool) {
  const int64_t m = p.order, n = p.size;
  const T* h = static_cast<const T*>(p.in);
  T* out = static_cast<T*>(memset(p.out, 0, (m + 1) * m * sizeof(T)));
  with_buffer(pool, (2 * n + 1) * n * sizeof(T), [&](void* memory) {
    T *block = static_cast<T*>(memory), *vectors = block + n * n, *values = vectors + n * n;
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t j = 0; j < n; ++j) block[i * n + j] = h[min(i, j) * m + max(i, j)];
    }
    eigh<T>({block, vectors, n, n}, pool);
    for (int64_t j = 0, first = 0, last = n - 1; j < n; ++j) {
      const bool from_below = p.by_magnitude && -values[last] > values[first];
      const int64_t from = from_below ? last-- : first++;
      for (int64_t i = 0; i < n; ++i) out[i * m + j] = vectors[from * n + i];
      out[m * m + j] = values[from];
    }
  });
}

// From the result of `ritz_pairs` to the four numbers of a `Verdict`.
template <typename T>
class RitzTest {
 public:
  RitzTest(const Ritz& p, T* memory)
      : p_(p),
        m_(p.order),
        b_(p.block),
        values_(static_cast<const T*>(p.in) + m_ * m_),
        ends_(static_cast<const T*>(p.in) + (p.size - b_) * m_),
        overlaps_(memory),
        residuals_(overlaps_ + b_ * m_),
        weighted_(residuals_ + m_),
        sum_(weighted_ + m_) {}

  static int64_t entries(const Ritz& p) { return (p.block + 2) * p.order + p.block; }

  void run() {
    T top = values_[0], bottom = top;
    for (int64_t j = 1; j < p_.size; ++j) {
      top = values_[j] > top ? values_[j] : top, bottom = values_[j] < bottom ? values_[j] : bottom;
    }
    const double norm = top > -bottom ? top : -bottom;
    const double rounding =
        kEpsilon<T> * __builtin_sqrt(__builtin_fmax(norm, p_.deflated_norm)) * __builtin_sqrt(norm);
    floor_ = p_.floor * rounding / p_.scale;
    const double threshold = score(p_.wanted - 1) + allowed(p_.wanted - 1);

    for (int64_t j = 0; j < m_; ++j) residuals_[j] = __builtin_sqrt(squared_image(ends_ + j, m_));
    const T *y = static_cast<const T*>(p_.in), *start = static_cast<const T*>(p_.start);
    memset(overlaps_, 0, b_ * m_ * sizeof(T));
    for (int64_t i = 0; i < p_.size * b_; ++i)
      axpy(overlaps_ + i % b_ * m_, start[i], y + i / b_ * m_, p_.size);

    const double inverse_gap = (double(top) - bottom) / p_.scale / allowed(p_.wanted - 1);
    const bool enough_steps =
        p_.age > 2.0 * p_.wanted / b_ + 4 - __builtin_log(p_.least) * __builtin_sqrt(inverse_gap);
    const bool none_beyond = none_at(threshold) && (!p_.by_magnitude || none_at(-threshold));
    bool converged = (none_beyond || enough_steps) && p_.size >= p_.wanted, repeated = false;
    for (int64_t j = 0; j < p_.wanted; ++j) {
      converged &= residuals_[j] <= allowed(j) && (none_nearby(j) || !inexact(j) || enough_steps);
    }
    for (int64_t j = 0; j < p_.size; ++j) repeated |= clustered(j) && score(j) > threshold;
    T* out = static_cast<T*>(p_.out);
    out[0] = norm, out[1] = converged, out[2] = repeated, out[3] = rounding;
  }

 private:
  double theta(int64_t j) const { return values_[j] / p_.scale; }
  double score(int64_t j) const { return p_.by_magnitude ? __builtin_fabs(theta(j)) : theta(j); }
  double allowed(int64_t j) const { return p_.tol * __builtin_fabs(theta(j)) + floor_; }
  bool inexact(int64_t j) const { return j < p_.size && residuals_[j] > floor_; }

  // The squared length of W x, from G = W^T W.
  double squared_image(const T* x, int64_t stride) const {
    const T* g = static_cast<const T*>(p_.gram);
    double sum = 0;
    for (int64_t i = 0; i < b_; ++i) {
      double row = 0;
      for (int64_t j = 0; j < b_; ++j) row += double(g[i * b_ + j]) * x[j * stride];
      sum += row * x[i * stride];
    }
    return __builtin_fabs(sum);
  }

  bool none_nearby(int64_t j) const {
    double square = 0;
    for (int64_t c = 0; c < b_; ++c)
      square += double(overlaps_[c * m_ + j]) * overlaps_[c * m_ + j];
    return residuals_[j] * __builtin_sqrt(square) <= p_.least * allowed(j);
  }

  // Whether the unwanted pairs rule out an eigenvalue at `mu`.
  bool none_at(double mu) const {
    double square = 0;
    for (int64_t c = 0; c < b_; ++c) {
      for (int64_t j = 0; j < p_.size; ++j) {
        weighted_[j] = inexact(j) && j >= p_.wanted ? overlaps_[c * m_ + j] / (mu - theta(j)) : 0;
      }
      for (int64_t i = 0; i < b_; ++i) sum_[i] = dot(ends_ + i * m_, weighted_, p_.size);
      square += squared_image(sum_, 1);
    }
    return square <= p_.least * p_.least;
  }

  bool clustered(int64_t j) const {
    const int64_t ahead = min(j + b_ - 1, m_ - 1);
    const double resolution = p_.spread * (residuals_[j] + residuals_[ahead]);
    return __builtin_fabs(score(j) - score(ahead)) <=
           __builtin_fmin(resolution, 2 * allowed(j)) + 4 * floor_;
  }

  const Ritz& p_;
  const int64_t m_, b_;
  const T *values_, *ends_;
  T *overlaps_, *residuals_, *weighted_, *sum_;
  double floor_ = 0;
};

template <typename T>
void ritz_test(const Ritz& p, Pool& pool) {
  with_buffer(pool, RitzTest<T>::entries(p) * sizeof(T),
              [&](void* memory) { RitzTest<T>(p, static_cast<T*>(memory)).run(); });
}

}  // namespace
}  // namespace jsketch
