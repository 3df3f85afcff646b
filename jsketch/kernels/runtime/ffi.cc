// The XLA entry points: each checks its buffers, then calls the chosen instruction set.
#include <cstring>
#include <string>

#include "pool.h"

namespace ffi = xla::ffi;

namespace jsketch {
namespace {

using Array = ffi::AnyBuffer;
using Output = ffi::Result<ffi::AnyBuffer>;
using Words = ffi::BufferR1<ffi::U32>;
using Index = ffi::BufferR1<ffi::S32>;

const Isa* chosen = &portable;

#define REQUIRE(condition) \
  if (!(condition)) return ffi::Error::InvalidArgument("jsketch kernel needs " #condition)

bool is_real(const Array& a) {
  return a.element_type() == ffi::F32 || a.element_type() == ffi::F64;
}

template <typename Problem>
ffi::Error launch(void (*Kernels::*kernel)(const Problem&, Pool&), const Problem& problem,
                  ffi::ThreadPool& threads, const Array& out, int64_t work) {
  if (out.element_count() == 0) return ffi::Error::Success();
  ask_for_huge_pages(out.untyped_data(), out.size_bytes());
  XlaPool pool(threads, work + out.element_count());
  ((out.element_type() == ffi::F32 ? chosen->f32 : chosen->f64).*kernel)(problem, pool);
  return pool.status();
}

// The size in a seed is data, so it is clamped to the rows that the buffers have.
ffi::Error read_seed(const Words& words, int64_t rows, Seed& seed) {
  REQUIRE(words.size_bytes() == sizeof(Seed));
  REQUIRE(rows >= 1 && rows <= INT32_MAX);
  std::memcpy(&seed, words.typed_data(), sizeof seed);
  seed.rows = std::clamp<int64_t>(seed.rows, 1, rows);
  return ffi::Error::Success();
}

ffi::Error describe(const Array& in, const Array& out, int64_t axis, bool adjoint, AxisMap& p) {
  auto from = in.dimensions(), to = out.dimensions();
  REQUIRE(is_real(in) && in.element_type() == out.element_type());
  REQUIRE(from.size() == to.size() && axis >= 0 && axis < int64_t(from.size()));
  REQUIRE(from[axis] >= 1 && to[axis] >= 1);
  p = {in.untyped_data(), out.untyped_data(), 1, from[axis], to[axis], 1, adjoint, {}, 0, 0};
  if (adjoint) std::swap(p.d, p.t);
  for (int64_t i = 0; i < int64_t(from.size()); ++i) {
    REQUIRE(i == axis || from[i] == to[i]);
    if (i != axis) (i < axis ? p.outer : p.inner) *= from[i];
  }
  return ffi::Error::Success();
}

ffi::Error describe(const Array& values, const Index& kept, const Index& summed, const Array& out,
                    Coo& p) {
  REQUIRE(is_real(values) && values.element_type() == out.element_type());
  REQUIRE(values.dimensions().size() == 1 && out.dimensions().size() == 2);
  REQUIRE(kept.element_count() == values.element_count());
  REQUIRE(summed.element_count() == values.element_count());
  p = {};
  p.values = values.untyped_data(), p.kept = kept.typed_data(), p.summed = summed.typed_data();
  p.count = values.element_count(), p.out = out.untyped_data();
  p.kept_size = out.dimensions()[0], p.width = out.dimensions()[1];
  return ffi::Error::Success();
}

#define TRY(call) \
  if (ffi::Error error = (call); error.failure()) return error

template <auto Kernel>
ffi::Error sketch(ffi::ThreadPool threads, Array x, Words seed, int64_t axis, bool adjoint,
                  int64_t terms, int64_t bits, Output out) {
  AxisMap p;
  TRY(describe(x, *out, axis, adjoint, p));
  TRY(read_seed(seed, p.t, p.seed));
  REQUIRE(terms >= 1 && bits >= 0 && bits <= 40);
  p.terms = terms, p.bits = bits;
  return launch(Kernel, p, threads, *out, x.element_count());
}

ffi::Error hadamard(ffi::ThreadPool threads, Array x, int64_t axis, Output out) {
  AxisMap p;
  TRY(describe(x, *out, axis, false, p));
  REQUIRE(p.d == p.t && (p.d & (p.d - 1)) == 0);
  return launch(&Kernels::hadamard, p, threads, *out, x.element_count());
}

ffi::Error dense_block(ffi::ThreadPool threads, Words columns, Words seed, bool gaussian,
                       Output out) {
  auto shape = out->dimensions();
  REQUIRE(is_real(*out) && shape.size() == 2 && shape[1] == int64_t(columns.element_count()));
  Block p = {columns.typed_data(), out->untyped_data(), shape[0], shape[1], gaussian, {}};
  TRY(read_seed(seed, INT32_MAX, p.seed));
  return launch(&Kernels::dense_block, p, threads, *out, out->element_count());
}

ffi::Error coo_product(ffi::ThreadPool threads, Array values, Array dense, Index kept, Index summed,
                       Output out) {
  Coo p;
  TRY(describe(values, kept, summed, *out, p));
  REQUIRE(dense.element_type() == out->element_type());
  REQUIRE(dense.dimensions().size() == 2 && dense.dimensions()[1] == p.width);
  p.dense = dense.untyped_data(), p.summed_size = dense.dimensions()[0];
  return launch(&Kernels::coo_product, p, threads, *out, p.count * p.width);
}

ffi::Error coo_sparse_sign(ffi::ThreadPool threads, Array values, Words seed, Index kept,
                           Index summed, int64_t terms, int64_t d, bool kept_first, Output out) {
  Coo p;
  TRY(describe(values, kept, summed, *out, p));
  if (!kept_first) std::swap(p.kept_size, p.width);
  TRY(read_seed(seed, p.width, p.seed));
  REQUIRE(terms >= 1);
  p.terms = terms, p.summed_size = d, p.kept_first = kept_first;
  return launch(&Kernels::coo_sparse_sign, p, threads, *out, p.count * terms);
}

ffi::Error tall_product(ffi::ThreadPool threads, Array matrix, Array in, bool forward,
                        bool backward, Output out) {
  auto a = matrix.dimensions(), from = in.dimensions(), to = out->dimensions();
  REQUIRE(is_real(matrix) && in.element_type() == matrix.element_type());
  REQUIRE(out->element_type() == matrix.element_type() && (forward || backward));
  REQUIRE(a.size() == 2 && from.size() == 2 && to.size() == 2 && matrix.element_count() > 0);
  REQUIRE(from[0] == a[forward] && to[0] == a[backward] && from[1] == to[1]);
  Tall p = {matrix.untyped_data(),
            in.untyped_data(),
            out->untyped_data(),
            a[0],
            a[1],
            to[1],
            forward,
            backward};
  return launch(&Kernels::tall_product, p, threads, *out, matrix.element_count());
}

// An (n, m) matrix gives (n + Squares * m + Rows, m). All but QR need n = m.
template <auto Kernel, int Squares, int Rows>
ffi::Error factorize(ffi::ThreadPool threads, Array in, Output out) {
  auto from = in.dimensions(), to = out->dimensions();
  REQUIRE(is_real(in) && in.element_type() == out->element_type());
  REQUIRE(from.size() == 2 && to.size() == 2);
  REQUIRE(to[0] == from[0] + Squares * from[1] + Rows && to[1] == from[1]);
  REQUIRE(Kernel == &Kernels::qr ? from[0] >= from[1] : from[0] == from[1]);
  return launch(Kernel, Small{in.untyped_data(), out->untyped_data(), from[0], from[1]}, threads,
                *out, 0);
}

auto bind() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>(); }

auto bind_small() { return bind().Arg<Array>().Ret<Array>(); }

auto bind_sketch() {
  return bind()
      .Arg<Array>()
      .Arg<Words>()
      .Attr<int64_t>("axis")
      .Attr<bool>("adjoint")
      .Attr<int64_t>("terms")
      .Attr<int64_t>("bits")
      .Ret<Array>();
}

}  // namespace
}  // namespace jsketch

using namespace jsketch;

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_sparse_sign, sketch<&Kernels::sparse_sign>, bind_sketch());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_hadamard_sketch, sketch<&Kernels::hadamard_sketch>,
                              bind_sketch());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_hadamard, hadamard,
                              bind().Arg<Array>().Attr<int64_t>("axis").Ret<Array>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_dense_block, dense_block,
                              bind().Arg<Words>().Arg<Words>().Attr<bool>("gaussian").Ret<Array>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jsketch_coo_product, coo_product,
    bind().Arg<Array>().Arg<Array>().Arg<Index>().Arg<Index>().Ret<Array>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_coo_sparse_sign, coo_sparse_sign,
                              bind()
                                  .Arg<Array>()
                                  .Arg<Words>()
                                  .Arg<Index>()
                                  .Arg<Index>()
                                  .Attr<int64_t>("terms")
                                  .Attr<int64_t>("d")
                                  .Attr<bool>("kept_first")
                                  .Ret<Array>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jsketch_tall_product, tall_product,
    bind().Arg<Array>().Arg<Array>().Attr<bool>("forward").Attr<bool>("backward").Ret<Array>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_cholesky, (factorize<&Kernels::cholesky, 1, 0>),
                              bind_small());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_qr, (factorize<&Kernels::qr, 2, 0>), bind_small());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_eigh, (factorize<&Kernels::eigh, 0, 1>), bind_small());

extern "C" const char* jsketch_sources() { return JSKETCH_SOURCES; }
extern "C" int jsketch_ffi_major() { return XLA_FFI_API_MAJOR; }
extern "C" int jsketch_ffi_minor() { return XLA_FFI_API_MINOR; }

// Picks the widest instruction set that the processor has, no wider than `limit`.
extern "C" const char* jsketch_choose_isa([[maybe_unused]] const char* limit) {
  chosen = &portable;
#ifdef JSKETCH_X86
  const std::string most = limit;
  if (most != "portable" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    chosen = &avx2;
    if (most != "avx2" && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
      chosen = &avx512;
  }
#endif
  return chosen->name;
}

#pragma GCC visibility pop
