// The XLA entry points: each checks its buffers, then calls the chosen instruction set.
#include <cstring>
#include <string>

#include "call.h"

namespace jsketch {
namespace {

// The size in a seed is data, so it is clamped to the rows that the buffers have.
ffi::Error read_seed(const Array& words, int64_t rows, Seed& seed) {
  REQUIRE(words.type == ffi::U32 && words.count * 4 == sizeof(Seed));
  REQUIRE(rows >= 1 && rows <= INT32_MAX);
  std::memcpy(&seed, words.data, sizeof seed);
  seed.rows = std::clamp<int64_t>(seed.rows, 1, rows);
  return ffi::Error::Success();
}

ffi::Error describe(const Data& data, const Call& call, AxisMap& p) {
  const int64_t *from = data.shape, *to = call.out.shape, axis = call.attributes.axis;
  REQUIRE(data.rank == call.out.rank && axis >= 0 && axis < data.rank && from[axis] >= 1);
  p = {data.pointer, call.out.data, 1, from[axis], to[axis], 1, call.attributes.adjoint, {}, 0, 0,
       data.format};
  if (p.adjoint) std::swap(p.d, p.t);
  for (int64_t i = 0; i < data.rank; ++i) {
    REQUIRE(i == axis || from[i] == to[i]);
    if (i != axis) (i < axis ? p.outer : p.inner) *= from[i];
  }
  return ffi::Error::Success();
}

template <auto Kernel>
ffi::Error sketch(const Call& call) {
  AxisMap p;
  Data data;
  REQUIRE(call.operands == 2);
  TRY(data.read(call.in[0], call.out, !call.attributes.adjoint));
  TRY(describe(data, call, p));
  TRY(read_seed(call.in[1], p.t, p.seed));
  p.terms = call.attributes.terms, p.bits = call.attributes.bits;
  REQUIRE(p.terms >= 1 && p.bits >= 0 && p.bits <= 40);
  REQUIRE(Kernel != &Kernels::rotation || p.d == p.t);
  return call.launch(Kernel, p, data.count);
}

template <auto Kernel>
ffi::Error along_axis(const Call& call) {
  AxisMap p;
  Data data;
  REQUIRE(call.operands == 1 && !call.attributes.adjoint);
  TRY(data.read(call.in[0], call.out));
  TRY(describe(data, call, p));
  REQUIRE(Kernel == &Kernels::norms ? p.t == 1 : p.d == p.t && (p.d & (p.d - 1)) == 0);
  return call.launch(Kernel, p, data.count);
}

ffi::Error dense_block(const Call& call) {
  const Array &columns = call.in[0], &out = call.out;
  REQUIRE(call.operands == 2 && columns.type == ffi::U32);
  REQUIRE(out.is_real() && out.rank == 2 && out.shape[1] == columns.count);
  Block p = {reinterpret_cast<uint32_t*>(columns.data),
             out.data,
             out.shape[0],
             out.shape[1],
             call.attributes.gaussian,
             {}};
  TRY(read_seed(call.in[1], INT32_MAX, p.seed));
  return call.launch(&Kernels::dense_block, p, out.count);
}

// The values come first, and the kept and summed indices last.
ffi::Error describe(const Call& call, int64_t operands, Coo& p) {
  REQUIRE(call.operands == operands);
  const Array &values = call.in[0], &kept = call.in[operands - 2], &summed = call.in[operands - 1];
  REQUIRE(values.is_like(call.out) && values.rank == 1 && call.out.rank == 2);
  REQUIRE(kept.type == ffi::S32 && kept.count == values.count);
  REQUIRE(summed.type == ffi::S32 && summed.count == values.count);
  p = {};
  p.values = values.data, p.count = values.count, p.out = call.out.data;
  p.kept = reinterpret_cast<int32_t*>(kept.data),
  p.summed = reinterpret_cast<int32_t*>(summed.data);
  p.kept_size = call.out.shape[0], p.width = call.out.shape[1];
  return ffi::Error::Success();
}

// Without its trailing padding, the work is split the same way however much there was.
void drop_padding(Coo& p) {
  while (p.count > 0 && p.kept[p.count - 1] >= p.kept_size) --p.count;
}

ffi::Error coo_product(const Call& call) {
  Coo p;
  TRY(describe(call, 4, p));
  const Array& dense = call.in[1];
  REQUIRE(dense.is_like(call.out) && dense.rank == 2 && dense.shape[1] == p.width);
  p.dense = dense.data, p.summed_size = dense.shape[0];
  drop_padding(p);
  return call.launch(&Kernels::coo_product, p, p.count * p.width);
}

ffi::Error coo_gram(const Call& call) {
  Coo p;
  TRY(describe(call, 3, p));
  REQUIRE(p.kept_size == p.width && call.attributes.height >= 1);
  p.summed_size = p.width, p.kept_size = call.attributes.height;
  drop_padding(p);
  return call.launch(&Kernels::coo_gram, p, p.count);
}

template <auto Kernel>
ffi::Error coo_sketch(const Call& call) {
  Coo p;
  TRY(describe(call, 4, p));
  p.terms = call.attributes.terms, p.summed_size = call.attributes.d;
  p.kept_first = call.attributes.kept_first;
  if (!p.kept_first) std::swap(p.kept_size, p.width);
  TRY(read_seed(call.in[1], p.width, p.seed));
  REQUIRE(p.terms >= 1 && (p.kept_first || Kernel != &Kernels::coo_tiled));
  drop_padding(p);
  return call.launch(Kernel, p, p.count * p.terms);
}

ffi::Error coo_hadamard(const Call& call) {
  Coo p;
  TRY(describe(call, 4, p));
  TRY(read_seed(call.in[1], p.width, p.seed));
  p.bits = call.attributes.bits, p.summed_size = call.attributes.d;
  REQUIRE(p.bits >= 0 && p.bits <= 40);
  drop_padding(p);
  return call.launch(&Kernels::coo_hadamard, p, p.count * p.width / 8);
}

// The matrix comes first. From position `at` on there may be a shift, of shape (1, m) or (n, 1).
ffi::Error describe(const Call& call, int64_t at, Data& a, Tall& p) {
  REQUIRE(call.operands >= at);
  TRY(a.read(call.in[0], call.out));
  REQUIRE(a.rank == 2 && a.count > 0 && call.out.rank == 2);
  p = {};
  p.matrix = a.pointer, p.out = call.out.data, p.n = a.shape[0], p.m = p.stride = a.shape[1];
  p.forward = call.attributes.forward, p.backward = call.attributes.backward;
  if (call.operands == at) return ffi::Error::Success();
  const Array& shift = call.in[at];
  REQUIRE(shift.is_like(call.out) && shift.rank == 2);
  p.shift = shift.data, p.shift_rows = shift.shape[0] != 1 || shift.shape[1] != p.m;
  REQUIRE(!p.shift_rows || (shift.shape[0] == p.n && shift.shape[1] == 1));
  return ffi::Error::Success();
}

ffi::Error tall_product(const Call& call) {
  Tall p;
  Data a;
  TRY(describe(call, 2, a, p));
  const Array& in = call.in[1];
  const int64_t *from = in.shape, *to = call.out.shape;
  REQUIRE(in.is_like(call.out) && in.rank == 2 && (p.forward || p.backward) && from[1] == to[1]);
  REQUIRE(from[0] == (p.forward ? p.m : p.n) && to[0] == (p.backward ? p.m : p.n));
  p.in = in.data, p.width = to[1];
  return call.launch(&Kernels::tall_product, p, a.count * std::max<int64_t>(1, p.width / 16));
}

ffi::Error gram_matrix(const Call& call) {
  Tall p;
  Data a;
  TRY(describe(call, 1, a, p));
  REQUIRE(call.out.shape[0] == (p.backward ? p.m : p.n) && call.out.shape[0] == call.out.shape[1]);
  return call.launch(&Kernels::gram_matrix, p, a.count);
}

ffi::Error take_rows(const Call& call) {
  Tall p;
  Data a;
  TRY(describe(call, 2, a, p));
  p.in = call.in[1].data, p.width = call.in[1].count;
  REQUIRE(call.in[1].type == ffi::S32 && !p.shift && call.out.shape[0] == p.width);
  REQUIRE(call.out.shape[1] == (p.backward ? p.n : p.m));
  return call.launch(&Kernels::take_rows, p, 0);
}

// The matrix may have two shifts of one shape.
ffi::Error singular_pairs(const Call& call) {
  Extended p = {};
  Data a;
  TRY(describe(call, 1, a, p.a));
  const int64_t order = p.a.backward ? p.a.m : p.a.n;
  p.a.width = call.out.shape[1];
  REQUIRE(call.out.type == ffi::F32 && call.out.shape[0] == order + 1 && p.a.width <= order);
  if (call.operands > 2) {
    REQUIRE(call.in[2].is_like(call.out) && call.in[2].count == call.in[1].count);
    p.offset = call.in[2].data;
  }
  return call.launch(&Kernels::singular_pairs, p, a.count);
}

// (A, B, scale, ridge)
ffi::Error describe(const Call& call, Data& a, Extended& p) {
  TRY(describe(call, 4, a, p.a));
  const Array &b = call.in[1], &out = call.out;
  REQUIRE(out.type == ffi::F32 && b.is_like(out) && b.rank == 2);
  const int64_t d = p.a.backward ? p.a.m : p.a.n;
  for (int i : {2, 3}) REQUIRE(call.in[i].is_like(out) && call.in[i].count == 1);
  p.a.in = b.data, p.a.width = b.shape[1];
  p.scale = call.in[2].number(0), p.ridge = call.in[3].number(0);
  REQUIRE(b.shape[0] * d == a.count);
  return ffi::Error::Success();
}

ffi::Error least_squares(const Call& call) {
  Extended p = {};
  Data a;
  TRY(describe(call, a, p));
  const int64_t d = p.a.backward ? p.a.m : p.a.n;
  REQUIRE(call.out.shape[0] == d && call.out.shape[1] == 2 * (d + p.a.width) + 1);
  return call.launch(&Kernels::least_squares, p, a.count);
}

ffi::Error pseudoinverse(const Call& call) {
  Extended p = {};
  Data a;
  TRY(describe(call, a, p));
  const int64_t d = p.a.backward ? p.a.m : p.a.n;
  REQUIRE(call.out.count == d * (2 * d + p.a.width + 2) + a.count / d + 4);
  return call.launch(&Kernels::pseudoinverse, p, a.count);
}

// (G, tol)
ffi::Error gram_pairs(const Call& call) {
  const Array &g = call.in[0], &tol = call.in[1], &out = call.out;
  REQUIRE(call.operands == 2 && g.is_like(out) && tol.is_like(out) && tol.count == 1);
  REQUIRE(g.rank == 2 && out.rank == 2 && g.shape[0] == g.shape[1]);
  REQUIRE(out.shape[0] == g.shape[0] + 1 && out.shape[1] <= g.shape[0]);
  const Leading p = {g.data, out.data, g.shape[0], out.shape[1], tol.number(0)};
  return call.launch(&Kernels::gram_pairs, p, g.count);
}

// (Y, units, seed), and perhaps (basis, used). The units are one number, or none.
ffi::Error orthonormal(const Call& call) {
  const Array &in = call.in[0], &units = call.in[1], &basis = call.in[3], &used = call.in[4];
  REQUIRE(call.operands == 3 || call.operands == 5);
  REQUIRE(in.is_like(call.out) && in.rank == 2 && call.out.count == in.count);
  REQUIRE(units.is_like(in) && units.count <= 1);
  Columns p = {};
  p.in = in.data, p.units = units.count ? units.data : nullptr, p.out = call.out.data;
  p.n = in.shape[0], p.width = in.shape[1];
  TRY(read_seed(call.in[2], INT32_MAX, p.seed));
  if (call.operands == 5) {
    REQUIRE(basis.is_like(in) && basis.rank == 2 && basis.shape[0] == p.n);
    REQUIRE(used.type == ffi::S32 && used.count == 1);
    p.basis = basis.data, p.stride = basis.shape[1];
    p.used = std::clamp<int64_t>(*reinterpret_cast<int32_t*>(used.data), 0, p.stride);
  }
  return call.launch(&Kernels::orthonormal, p, p.n * p.used);
}

// An (n, m) matrix gives (Copies * n + Squares * m + Rows, m). All but the SVD need n = m.
template <auto Kernel, int Squares, int Rows, int Copies = 1>
ffi::Error factorize(const Call& call) {
  const Array &in = call.in[0], &out = call.out;
  REQUIRE(call.operands == 1 && in.is_like(out) && in.rank == 2 && out.rank == 2);
  const int64_t n = in.shape[0], m = in.shape[1];
  REQUIRE(out.shape[0] == Copies * n + Squares * m + Rows && out.shape[1] == m);
  REQUIRE(Kernel == &Kernels::svd ? n >= m : n == m);
  return call.launch(Kernel, Small{in.data, out.data, n, m}, Copies ? 0 : in.count);
}

// A count that arrives as a floating-point number, clamped to what the buffers hold.
int64_t clamped(double count, int64_t least, int64_t most) {
  return count > least ? int64_t(std::min<double>(count, most)) : least;
}

// (H, size)
ffi::Error ritz_pairs(const Call& call) {
  const Array &h = call.in[0], &size = call.in[1], &out = call.out;
  REQUIRE(call.operands == 2 && h.is_like(out) && size.type == ffi::S32 && size.count == 1);
  REQUIRE(h.rank == 2 && h.shape[0] == h.shape[1] && out.count == h.count + h.shape[0]);
  Ritz p = {};
  p.in = h.data, p.out = out.data, p.order = h.shape[0];
  p.size = clamped(*reinterpret_cast<int32_t*>(size.data), 1, p.order);
  p.by_magnitude = call.attributes.by_magnitude;
  return call.launch(&Kernels::ritz_pairs, p, 0);
}

// (pairs, G, start, settings)
ffi::Error ritz_test(const Call& call) {
  const Array &pairs = call.in[0], &g = call.in[1], &start = call.in[2], &settings = call.in[3];
  REQUIRE(call.operands == 4 && call.out.count == 4);
  for (int i = 0; i < 4; ++i) REQUIRE(call.in[i].is_like(call.out));
  REQUIRE(start.rank == 2 && settings.count == 9);
  const int64_t m = start.shape[0], b = start.shape[1];
  REQUIRE(b >= 1 && b <= m && pairs.count == (m + 1) * m && g.count == b * b);
  Ritz p = {};
  p.in = pairs.data, p.gram = g.data, p.start = start.data, p.out = call.out.data;
  p.order = m, p.block = b, p.by_magnitude = call.attributes.by_magnitude;
  p.size = clamped(settings.number(0), b, m), p.wanted = clamped(settings.number(1), 1, m);
  int at = 2;
  for (double* to : {&p.age, &p.scale, &p.tol, &p.deflated_norm, &p.floor, &p.least, &p.spread})
    *to = settings.number(at++);
  return call.launch(&Kernels::ritz_test, p, 0);
}

ffi::Error column_signs(const Call& call) {
  const Array &in = call.in[0], &out = call.out;
  REQUIRE(call.operands == 1 && in.is_like(out) && in.rank == 2 && in.shape[0] >= 1);
  REQUIRE(out.count == in.shape[1]);
  return call.launch(&Kernels::column_signs, Small{in.data, out.data, in.shape[0], in.shape[1]}, 0);
}

// (X, factors)
ffi::Error scale_columns(const Call& call) {
  Tall p;
  Data x;
  TRY(describe(call, 2, x, p));
  REQUIRE(call.in[1].is_like(call.out) && call.in[1].count == p.m && call.out.count == x.count);
  p.in = call.in[1].data;
  return call.launch(&Kernels::scale_columns, p, 0);
}

ffi::Error asymmetry(const Call& call) {
  const Array &in = call.in[0], &out = call.out;
  REQUIRE(call.operands == 1 && in.is_like(out) && in.rank == 2 && in.shape[0] == in.shape[1]);
  REQUIRE(out.count == 2 * in.shape[0]);
  return call.launch(&Kernels::asymmetry, Small{in.data, out.data, in.shape[0], in.shape[0]}, 0);
}

// (R, B)
ffi::Error substitute(const Call& call) {
  const Array &r = call.in[0], &b = call.in[1], &out = call.out;
  REQUIRE(call.operands == 2 && r.is_like(out) && b.is_like(out) && b.count == out.count);
  REQUIRE(r.rank == 2 && b.rank == 2 && r.shape[0] == b.shape[0] && r.shape[1] == b.shape[0]);
  const Triangular p = {r.data, b.data, out.data, b.shape[0], b.shape[1], call.attributes.adjoint};
  return call.launch(&Kernels::substitute, p, 0);
}

// (A, shift, B), and for a solve (tol, accepted)
template <auto Kernel>
ffi::Error definite(const Call& call) {
  constexpr bool kSolves = Kernel == &Kernels::definite_solve;
  const Array &shift = call.in[1], &b = call.in[2], &out = call.out;
  Data a;
  REQUIRE(call.operands == (kSolves ? 5 : 3));
  TRY(a.read(call.in[0], out));
  REQUIRE(shift.is_like(out) && b.is_like(out) && b.rank == 2 && b.count > 0);
  const int64_t n = b.shape[0], width = b.shape[1];
  REQUIRE(a.count == n * n && (shift.count == 1 || shift.count == n));
  REQUIRE(out.count == (kSolves ? (n + 3) * width : 2));
  Definite p = {a.pointer, shift.data, b.data, out.data, n, width, shift.count > 1, 0, 0};
  if (kSolves) {
    for (int i : {3, 4}) REQUIRE(call.in[i].is_real() && call.in[i].count == 1);
    p.tol = call.in[3].number(0), p.accepted = call.in[4].number(0);
  }
  return call.launch(Kernel, p, a.count * std::max<int64_t>(1, n / 256));
}

// (X, Z)
ffi::Error distances(const Call& call) {
  const Array &x = call.in[0], &z = call.in[1], &out = call.out;
  REQUIRE(call.operands == 2 && x.is_like(out) && z.is_like(out));
  REQUIRE(x.rank == 2 && z.rank == 2 && x.shape[1] == z.shape[1] && x.shape[1] >= 1);
  REQUIRE(out.count == x.shape[0] * z.shape[0]);
  const Pairs p = {x.data, z.data, out.data, x.shape[0], z.shape[0], x.shape[1]};
  return call.launch(&Kernels::distances, p, out.count * p.d / 8);
}

template <Handler handler>
ffi::Error entry(ffi::ThreadPool xla, ffi::RemainingArgs operands,
                 ffi::Result<ffi::AnyBuffer> result, ffi::Dictionary attributes) {
  return each_item(handler, xla, operands, *result, attributes);
}

}  // namespace
}  // namespace jsketch

using namespace jsketch;

#define EXPORT(name, ...)                   \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(            \
      jsketch_##name, (entry<__VA_ARGS__>), \
      ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().Ret<ffi::AnyBuffer>().Attrs())

#pragma GCC visibility push(default)

EXPORT(sparse_sign, sketch<&Kernels::sparse_sign>);
EXPORT(hadamard_sketch, sketch<&Kernels::hadamard_sketch>);
EXPORT(rotation, sketch<&Kernels::rotation>);
EXPORT(tiled, sketch<&Kernels::tiled>);
EXPORT(hadamard, along_axis<&Kernels::hadamard>);
EXPORT(dense_block, dense_block);
EXPORT(coo_product, coo_product);
EXPORT(coo_gram, coo_gram);
EXPORT(coo_sparse_sign, coo_sketch<&Kernels::coo_sparse_sign>);
EXPORT(coo_hadamard, coo_hadamard);
EXPORT(coo_tiled, coo_sketch<&Kernels::coo_tiled>);
EXPORT(tall_product, tall_product);
EXPORT(gram_matrix, gram_matrix);
EXPORT(take_rows, take_rows);
EXPORT(orthonormal, orthonormal);
EXPORT(norms, along_axis<&Kernels::norms>);
EXPORT(cholesky, factorize<&Kernels::cholesky, 1, 0>);
EXPORT(cholesky_factor, factorize<&Kernels::cholesky_factor, 0, 0>);
EXPORT(asymmetry, asymmetry);
EXPORT(substitute, substitute);
EXPORT(eigenvalues, factorize<&Kernels::eigenvalues, 0, 1, 0>);
EXPORT(eigh, factorize<&Kernels::eigh, 0, 1>);
EXPORT(ritz_pairs, ritz_pairs);
EXPORT(ritz_test, ritz_test);
EXPORT(column_signs, column_signs);
EXPORT(scale_columns, scale_columns);
EXPORT(gram_pairs, gram_pairs);
EXPORT(singular_pairs, singular_pairs);
EXPORT(least_squares, least_squares);
EXPORT(pseudoinverse, pseudoinverse);
EXPORT(distances, distances);
EXPORT(definite_solve, definite<&Kernels::definite_solve>);
EXPORT(definite_logdet, definite<&Kernels::definite_logdet>);
EXPORT(svd, factorize<&Kernels::svd, 1, 1>);

extern "C" const char* jsketch_sources() { return JSKETCH_SOURCES; }
extern "C" int jsketch_ffi_major() { return XLA_FFI_API_MAJOR; }
extern "C" int jsketch_ffi_minor() { return XLA_FFI_API_MINOR; }

extern "C" void jsketch_zero_copy(uint64_t ticket, const void* data) {
  host_arrays.share(ticket, data);
}
extern "C" void jsketch_revoke(uint64_t ticket) { host_arrays.revoke(ticket); }

// Zero stands for this machine's own.
extern "C" void jsketch_assume_caches(int64_t second, int64_t last) {
  caches = second > 0 && last > 0 ? Caches{second, last} : own_caches();
}

// Picks the widest instruction set that the processor has, no wider than `limit`.
extern "C" const char* jsketch_choose_isa([[maybe_unused]] const char* limit) {
  chosen = &portable;
#ifdef JSKETCH_X86
  const std::string most = limit;
  // Every processor with these has F16C too, for which Clang 17 has no test.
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
