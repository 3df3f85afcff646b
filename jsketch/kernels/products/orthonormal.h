// Orthonormal columns, by passes of projection and Cholesky QR. See orthonormal.py.
#pragma once

#include "gram.h"
#include "norms.h"
#include "sketching/dense.h"
#include "tall.h"
#include "triangular.h"

namespace jsketch {
namespace {

template <typename T>
class Orthonormalizer {
 public:
  Orthonormalizer(const Columns& p, Pool& pool, T* memory)
      : p_(p),
        pool_(pool),
        n_(p.n),
        b_(p.width),
        y_(memory),
        c_(y_ + n_ * b_),
        g_(c_ + p.used * b_),
        r_(g_ + b_ * b_),
        scales_(r_ + 2 * b_ * b_),
        out_(static_cast<T*>(p.out)) {}

  static int64_t entries(const Columns& p) { return (p.n + p.used + 3 * p.width + 1) * p.width; }

  void run() {
    constexpr T kEps = kEpsilon<T>;
    load_input(0);
    T growth = pass(0), shift = 0;
    if (!(growth < 1e4)) {  // only now can the noise matter
      load_input(4 * kEps * __builtin_sqrt(T(b_) / n_));
      growth = pass(0);
    }
    for (int passes = 1; passes < 16 && !(growth < 3 && shift == 0); ++passes) {
      shift = growth < __builtin_inf() ? 0 : __builtin_fmax(16 * shift, 8 * b_ * kEps);
      growth = pass(shift);
    }
  }

 private:
  template <typename Body>
  void each_row(const Body& body) const {
    const int64_t rows = max(1, 32768 / b_);
    parallel(pool_, ceil_div(n_, rows), 0, [&](int64_t task, void*) {
      for (int64_t i = task * rows; i < min(n_, (task + 1) * rows); ++i) body(i, i * b_);
    });
  }

  void product(const void* a, int64_t m, int64_t stride, const T* in, T* out, bool forward) const {
    tall_product<T>({a, in, out, n_, m, b_, forward, !forward, stride, nullptr, false}, pool_);
  }

  // A lone column is one long vector. Taken by rows, it would fill one lane of each.
  void scale_column(const T* column, T factor) const {
    for (int64_t i = 0; i < n_; ++i) out_[i] = column[i] * factor;
  }

  T column_square() const {
    constexpr int64_t kRun = 4096;  // short sums keep their digits
    double sum = 0;
    for (int64_t i = 0; i < n_; i += kRun) sum += dot(y_ + i, y_ + i, min(kRun, n_ - i));
    return sum;
  }

  // The result becomes the input, in its units, plus `level` times a Gaussian sketch's transpose.
  void load_input(T level) const {
    const T *in = static_cast<const T*>(p_.in), *units = static_cast<const T*>(p_.units);
    if (!units) column_norms(in, n_, b_, scales_);
    for (int64_t j = 0; j < b_; ++j) {
      const T unit = units ? *units : scales_[j];
      scales_[j] = unit == 0 ? 0 : 1 / unit;
    }
    if (level != 0) {
      auto* columns = reinterpret_cast<uint32_t*>(out_);
      for (int64_t i = 0; i < n_; ++i) columns[i] = i;
      dense_block<T>({columns, y_, b_, n_, true, p_.seed}, pool_);
    }
    if (b_ == 1 && level == 0) return scale_column(in, scales_[0]);
    each_row([&](int64_t i, int64_t at) {
      for (int64_t j = 0; j < b_; j += kLanes<T>) {
        store(out_ + at + j, load(in + at + j, b_ - j) * load(scales_ + j, b_ - j), b_ - j);
      }
      for (int64_t j = 0; level != 0 && j < b_; ++j) out_[at + j] += level * y_[j * n_ + i];
    });
  }

  // Returns how much it magnified, squared. After a breakdown, it has only projected.
  T pass(T shift) const {
    if (p_.used) {
      product(p_.basis, p_.used, p_.stride, out_, c_, false);
      product(p_.basis, p_.used, p_.stride, c_, y_, true);
    }
    constexpr int64_t kPiece = 32768;
    parallel(pool_, ceil_div(n_ * b_, kPiece), 0, [&](int64_t task, void*) {
      const int64_t first = task * kPiece, end = min(n_ * b_, first + kPiece);
      if (!p_.used) memcpy(y_ + first, out_ + first, (end - first) * sizeof(T));
      else
        for (int64_t j = first; j < end; ++j) y_[j] = out_[j] - y_[j];
    });
    if (b_ == 1) g_[0] = column_square();
    else if (b_ <= 16) product(y_, b_, b_, y_, g_, false);
    else gram_matrix<T>({y_, nullptr, g_, n_, b_, b_, false, true, b_, nullptr, false}, pool_);
    for (int64_t j = 0; j < b_; ++j) {
      scales_[j] = g_[j * b_ + j], g_[j * b_ + j] *= 1 + shift;
      for (int64_t i = 0; i < p_.used; ++i) scales_[j] += c_[i * b_ + j] * c_[i * b_ + j];
    }
    cholesky<T>({g_, r_, b_, b_}, pool_);
    const T* inverse = r_ + b_ * b_;
    T growth = 0;
    for (int64_t j = 0; j < b_; ++j) {
      T sum = 0;
      for (int64_t i = 0; i <= j; ++i)
        sum += inverse[i * b_ + j] * inverse[i * b_ + j] * scales_[i];
      growth = sum == sum ? __builtin_fmax(growth, sum) : __builtin_inf();
    }
    if (!(growth < __builtin_inf())) memcpy(out_, y_, n_ * b_ * sizeof(T));
    else if (b_ == 1) scale_column(y_, inverse[0]);
    else product(y_, b_, b_, inverse, out_, true);
    return growth;
  }

  const Columns& p_;
  Pool& pool_;
  const int64_t n_, b_;
  T *y_, *c_, *g_, *r_, *scales_, *out_;
};

template <typename T>
void orthonormal(const Columns& p, Pool& pool) {
  with_buffer(pool, Orthonormalizer<T>::entries(p) * sizeof(T),
              [&](void* memory) { Orthonormalizer<T>(p, pool, static_cast<T*>(memory)).run(); });
}

}  // namespace
}  // namespace jsketch
