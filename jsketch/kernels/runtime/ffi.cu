// The XLA entry points of the CUDA kernels. Each checks its buffers, and then every launch.
#include <string>

#include "sketching/hadamard.cu"
#include "sketching/hadamard_sketch.cu"
#include "sketching/sparse_sign.cu"
#include "sketching/tiled/dense.cu"
#include "xla/ffi/api/ffi.h"

namespace jsketch {
namespace {

namespace ffi = xla::ffi;
using Floats = ffi::ResultBuffer<ffi::F32>;

#define REQUIRE(condition) \
  if (!(condition)) return ffi::Error::InvalidArgument("jsketch kernel needs " #condition)

ffi::Error reported(cudaError_t status) {
  if (status == cudaSuccess) return ffi::Error::Success();
  return ffi::Error::Internal(std::string("a CUDA kernel of jsketch did not launch: ") +
                              cudaGetErrorString(status) +
                              ". Set JSKETCH_CUDA=0 to use plain JAX in its place.");
}

// run(an element of the buffer's type)
template <typename Run>
ffi::Error by_type(const ffi::AnyBuffer& x, const Run& run) {
  const ffi::DataType type = x.element_type();
  REQUIRE(type == ffi::F32 || type == ffi::F16 || type == ffi::BF16);
  return reported(type == ffi::F32   ? run(float())
                  : type == ffi::F16 ? run(__half())
                                     : run(BFloat16()));
}

// The data and the result are (*batch, outer, length, inner), and the seeds (*batch, 8). An operand
// has length 1 along an axis of the batch whose items share it.
ffi::Error describe(const ffi::AnyBuffer& x, const ffi::Buffer<ffi::U32>& seeds, Floats& out,
                    bool adjoint, Sketching& p) {
  const auto from = x.dimensions(), to = out->dimensions(), keys = seeds.dimensions();
  const int batch_axes = int(to.size()) - 3;
  REQUIRE(batch_axes >= 0 && batch_axes <= kMostBatchAxes && from.size() == to.size());
  REQUIRE(int(keys.size()) == batch_axes + 1 && keys[batch_axes] * 4 == sizeof(Seed));
  REQUIRE(from[batch_axes] == to[batch_axes] && from[batch_axes + 2] == to[batch_axes + 2]);
  REQUIRE(x.element_count() > 0 && out->element_count() > 0);
  int64_t items = 1, inputs = 1, distinct_keys = 1;
  for (int i = batch_axes - 1; i >= 0; --i) {
    REQUIRE((from[i] == to[i] || from[i] == 1) && (keys[i] == to[i] || keys[i] == 1));
    p.length[i] = to[i];
    p.in_step[i] = from[i] == 1 ? 0 : inputs;
    p.seed_step[i] = keys[i] == 1 ? 0 : distinct_keys;
    items *= to[i], inputs *= from[i], distinct_keys *= keys[i];
  }
  const int64_t t = (adjoint ? from : to)[batch_axes + 1];
  REQUIRE(items <= INT32_MAX && t <= INT32_MAX);
  p.in = x.untyped_data(), p.out = out->typed_data();
  p.seeds = reinterpret_cast<const Seed*>(seeds.typed_data());
  p.batch_axes = batch_axes, p.items = items, p.t = t;
  p.outer = to[batch_axes], p.inner = to[batch_axes + 2];
  p.d = (adjoint ? to : from)[batch_axes + 1];
  return ffi::Error::Success();
}

template <typename Family>
ffi::Error sketch(cudaStream_t stream, ffi::AnyBuffer x, ffi::Buffer<ffi::U32> seeds, Floats out,
                  Floats partial, ffi::ResultBuffer<ffi::U32> table, bool adjoint, int64_t terms,
                  int64_t bits, int64_t panel, int64_t span) {
  Sketching p = {};
  if (ffi::Error error = describe(x, seeds, out, adjoint, p); error.failure()) return error;
  REQUIRE(terms >= 1 && terms <= INT32_MAX && bits >= 0 && bits <= kSignBit);
  REQUIRE(panel >= 1 && panel <= 64 && (panel & (panel - 1)) == 0);
  REQUIRE(span > 0 && span % kChunk == 0 && span <= kMostSpan && p.d / span < INT32_MAX);
  p.terms = terms, p.bits = bits, p.panel = panel, p.span = span, p.parts = ceil_div(p.d, span);
  p.partial = partial->typed_data();
  p.table = table->element_count() ? table->typed_data() : nullptr;
  REQUIRE(Family::takes(p, adjoint));
  p.units = adjoint ? 1 : Family::units(p);
  REQUIRE(int64_t(table->size_bytes()) >= Family::table_bytes(p));
  if (adjoint) {
    REQUIRE(x.element_type() == ffi::F32);
    return reported(Family::adjoint(p, stream));
  }
  REQUIRE(int64_t(partial->element_count()) >= (p.parts - 1) * p.sketched_size());
  return by_type(x, [&](auto element) {
    CHECKED(Family::template forward<decltype(element)>(p, stream));
    return add_parts(p, stream);
  });
}

// Along the middle axis of three.
ffi::Error transform(cudaStream_t stream, ffi::AnyBuffer x, Floats out, int64_t tile_bits) {
  const auto shape = x.dimensions();
  REQUIRE(shape.size() == 3 && shape == out->dimensions() && x.element_count() > 0);
  REQUIRE((shape[1] & (shape[1] - 1)) == 0);
  REQUIRE(tile_bits >= kLeastTileBits && tile_bits <= kMostTileBits);
  return by_type(x, [&](auto element) {
    return hadamard<decltype(element)>(x.untyped_data(), out->typed_data(), shape[0],
                                       bit_length(shape[1] - 1), shape[2], tile_bits, stream);
  });
}

auto on_a_stream() {
  return ffi::Ffi::Bind().Ctx<ffi::PlatformStream<cudaStream_t>>().Arg<ffi::AnyBuffer>();
}

auto sketch_arguments() {
  return on_a_stream()
      .Arg<ffi::Buffer<ffi::U32>>()
      .Ret<ffi::Buffer<ffi::F32>>()
      .Ret<ffi::Buffer<ffi::F32>>()
      .Ret<ffi::Buffer<ffi::U32>>()
      .Attr<bool>("adjoint")
      .Attr<int64_t>("terms")
      .Attr<int64_t>("bits")
      .Attr<int64_t>("panel")
      .Attr<int64_t>("span");
}

}  // namespace
}  // namespace jsketch

using namespace jsketch;

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_cuda_tiled, sketch<Tiled>, sketch_arguments());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_cuda_sparse_sign, sketch<SparseSign>, sketch_arguments());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jsketch_cuda_hadamard_sketch, sketch<HadamardSketch>,
                              sketch_arguments());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jsketch_cuda_hadamard, transform,
    on_a_stream().Ret<ffi::Buffer<ffi::F32>>().Attr<int64_t>("tile_bits"));

extern "C" const char* jsketch_sources() { return JSKETCH_SOURCES; }
extern "C" int jsketch_ffi_major() { return XLA_FFI_API_MAJOR; }
extern "C" int jsketch_ffi_minor() { return XLA_FFI_API_MINOR; }

#pragma GCC visibility pop
