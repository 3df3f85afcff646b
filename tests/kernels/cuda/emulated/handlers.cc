// The CUDA kernels' own FFI handlers, wrapped for XLA's CPU backend.
#include <mutex>
#include <vector>

#include "cuda_runtime.h"
#include "xla/ffi/api/ffi.h"

template <>
struct xla::ffi::CtxDecoding<xla::ffi::PlatformStream<cudaStream_t>> {
  using Type = cudaStream_t;
  template <typename... Context>
  static std::optional<Type> Decode(Context&&...) {
    return nullptr;
  }
};

#include "runtime/ffi.cu"

namespace {

size_t bytes_of(XLA_FFI_Buffer* buffer) { return xla::ffi::AnyBuffer(buffer).size_bytes(); }

// Results start as NaN. If only some blocks run, the huge ones are left unmapped and the rest zero.
void unset(XLA_FFI_Buffer* result) {
  const size_t bytes = bytes_of(result);
  if (!bytes || (card.last_blocks && bytes > 1 << 27)) return;
  std::memset(result->data, card.last_blocks ? 0 : 0xFF, bytes);
}

XLA_FFI_Error* emulate(XLA_FFI_Handler* handler, XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    return handler(frame);
  }
  static std::mutex one_card;
  const std::lock_guard lock(one_card);
  shared_bytes_granted.clear();  // any call may be the first on its card
  std::vector<XLA_FFI_Buffer*> buffers;
  for (int i = 0; i < frame->args.size; ++i) {
    buffers.push_back((XLA_FFI_Buffer*)frame->args.args[i]);
  }
  for (int i = 0; i < frame->rets.size; ++i) {
    buffers.push_back((XLA_FFI_Buffer*)frame->rets.rets[i]);
    unset(buffers.back());
  }
#ifndef __SANITIZE_ADDRESS__
  return handler(frame);
#else  // XLA cuts many buffers from one allocation, so each gets its own, which ASan can guard
  std::vector<void*> homes;
  for (XLA_FFI_Buffer* buffer : buffers) {
    homes.push_back(std::exchange(buffer->data, std::malloc(bytes_of(buffer))));
    std::copy_n((char*)homes.back(), bytes_of(buffer), (char*)buffer->data);
  }
  XLA_FFI_Error* const error = handler(frame);
  for (size_t i = 0; i < buffers.size(); ++i) {
    std::copy_n((char*)buffers[i]->data, bytes_of(buffers[i]), (char*)homes[i]);
    std::free(std::exchange(buffers[i]->data, homes[i]));
  }
  return error;
#endif
}

}  // namespace

#pragma GCC visibility push(default)

Card card = {0, kMostSharedBytes, 0, 0};

#define EMULATED(name)                                                  \
  extern "C" XLA_FFI_Error* emulated_##name(XLA_FFI_CallFrame* frame) { \
    return emulate(jsketch_##name, frame);                              \
  }
EMULATED(cuda_tiled)
EMULATED(cuda_sparse_sign)
EMULATED(cuda_hadamard_sketch)
EMULATED(cuda_hadamard)

#pragma GCC visibility pop
