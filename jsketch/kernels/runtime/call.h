// One call of a kernel, on one item of a batch.
//
// Under vmap every buffer gains the batch's axes in front, with length 1 where it is shared. The
// attribute `rank` is the result's without them. Threads share out the items.
#pragma once

#include <optional>

#include "caches.h"
#include "pool.h"
#include "zero_copy.h"

namespace jsketch {
namespace {

namespace ffi = xla::ffi;

#define REQUIRE(condition) \
  if (!(condition)) return ffi::Error::InvalidArgument("jsketch kernel needs " #condition)

#define TRY(call) \
  if (ffi::Error error = (call); error.failure()) return error

constexpr int kMostOperands = 6, kMostAxes = 32;

const Isa* chosen = &portable;
Caches caches = own_caches();
// It is never destroyed, since a program may still run while Python exits.
HostArrays& host_arrays = *new HostArrays;

struct Array {
  ffi::DataType type;
  char* data;
  const int64_t* shape;
  int64_t rank, count;

  bool is_real() const { return type == ffi::F32 || type == ffi::F64; }
  bool is_like(const Array& other) const { return is_real() && type == other.type; }
  double number(int64_t at) const {
    return type == ffi::F32 ? reinterpret_cast<float*>(data)[at]
                            : reinterpret_cast<double*>(data)[at];
  }
};

// Each kernel reads those that it has.
struct Attributes {
  int64_t axis, terms, bits, height, d;
  bool adjoint, gaussian, kept_first, forward, backward, by_magnitude;

  explicit Attributes(ffi::Dictionary& given) {
    auto read = [&](const char* name, auto& field) {
      auto value = given.get<std::decay_t<decltype(field)>>(name);
      field = value.has_value() ? *value : 0;
    };
    read("axis", axis), read("terms", terms), read("bits", bits), read("height", height);
    read("d", d), read("adjoint", adjoint), read("gaussian", gaussian);
    read("kept_first", kept_first), read("forward", forward), read("backward", backward);
    read("by_magnitude", by_magnitude);
  }
};

struct Call {
  Array in[kMostOperands], out;
  int64_t operands;
  const Attributes& attributes;
  ffi::ThreadPool& xla;
  int64_t threads;
  char* spare;
  size_t spare_bytes;

  template <typename Problem>
  ffi::Error launch(void (*Kernels::*kernel)(const Problem&, Pool&), const Problem& problem,
                    int64_t work) const {
    XlaPool pool(xla, threads, work + out.count, caches, spare, spare_bytes);
    ((out.type == ffi::F32 ? chosen->f32 : chosen->f64).*kernel)(problem, pool);
    return pool.status();
  }
};

// A large operand, with the element type of the result or a narrower one. It is either a buffer, or
// the words that describe a zero-copy array: its ticket, then its dimensions. It must outlive the
// kernel. A complex matrix is seen as a real one of twice the width.
struct Data {
  const void* pointer = nullptr;
  int64_t shape[kMostAxes], rank = 0, count = 1;
  Format format = kFull;
  std::optional<uint64_t> held;

  ~Data() {
    if (held) host_arrays.release(*held);
  }

  ffi::Error read(const Array& in, const Array& out, bool takes_halves = false) {
    REQUIRE(out.is_real());
    if (in.type == ffi::U32) {
      REQUIRE(in.rank == 1 && in.count > 2 && in.count <= kMostAxes);
      const auto* words = reinterpret_cast<const uint32_t*>(in.data);
      const uint64_t ticket = words[0] | uint64_t(words[1]) << 32;
      pointer = host_arrays.acquire(ticket);
      if (!pointer) return {ffi::ErrorCode::kCancelled, "jsketch: the call has ended"};
      held = ticket;
      std::copy_n(words + 2, rank = in.count - 2, shape);
    } else {
      const bool is_complex = in.type == (out.type == ffi::F32 ? ffi::C64 : ffi::C128);
      if (takes_halves && out.type == ffi::F32) {
        format = in.type == ffi::BF16 ? kBFloat16 : in.type == ffi::F16 ? kFloat16 : kFull;
      }
      REQUIRE(in.type == out.type || format != kFull || (is_complex && in.rank == 2));
      pointer = in.data;
      std::copy_n(in.shape, rank = in.rank, shape);
      if (is_complex) shape[1] *= 2;
    }
    for (int64_t i = 0; i < rank; ++i) count *= shape[i];
    return ffi::Error::Success();
  }
};

// A buffer of the whole batch.
struct Stack {
  Array first;
  int64_t steps[kMostAxes];  // in bytes, along each axis of the batch

  ffi::Error read(const ffi::AnyBuffer& buffer, ffi::Span<const int64_t> batch) {
    const auto shape = buffer.dimensions();
    const int64_t axes = batch.size(), rank = int64_t(shape.size()) - axes;
    REQUIRE(rank >= 0 && shape.size() <= kMostAxes);
    first = {buffer.element_type(), static_cast<char*>(buffer.untyped_data()), shape.begin() + axes,
             rank, 1};
    for (int64_t i = 0; i < rank; ++i) first.count *= first.shape[i];
    int64_t bytes = first.count * ffi::ByteWidth(first.type);
    for (int64_t i = axes - 1; i >= 0; bytes *= shape[i--]) {
      REQUIRE(shape[i] == batch[i] || shape[i] == 1);
      steps[i] = shape[i] == 1 ? 0 : bytes;
    }
    return ffi::Error::Success();
  }

  Array item(int64_t index, ffi::Span<const int64_t> batch) const {
    Array one = first;
    for (int64_t i = int64_t(batch.size()) - 1; i > 0; index /= batch[i--]) {
      one.data += index % batch[i] * steps[i];
    }
    if (batch.size()) one.data += index * steps[0];
    return one;
  }
};

using Handler = ffi::Error (*)(const Call&);

ffi::Error each_item(Handler handler, ffi::ThreadPool xla, ffi::RemainingArgs operands,
                     const ffi::AnyBuffer& result, ffi::Dictionary given) {
  constexpr size_t kSpare = 1 << 20;
  const Attributes attributes(given);
  const auto shape = result.dimensions();
  auto rank = given.get<int64_t>("rank");
  const int64_t axes = rank.has_value() ? int64_t(shape.size()) - *rank : 0,
                count = operands.size();
  REQUIRE(axes >= 0 && axes <= int64_t(shape.size()) && count <= kMostOperands);
  const ffi::Span<const int64_t> batch(shape.begin(), axes);
  Stack in[kMostOperands], out;
  TRY(out.read(result, batch));
  if (result.element_count() == 0) return ffi::Error::Success();
  const int64_t items = result.element_count() / out.first.count;
  int64_t size = out.first.count + 256;
  for (int64_t i = 0; i < count; ++i) {
    auto buffer = operands.get<ffi::AnyBuffer>(i);
    REQUIRE(buffer.has_value());
    TRY(in[i].read(*buffer, batch));
    size += in[i].first.count;
  }
  ask_for_huge_pages(result.untyped_data(), result.size_bytes());

  const int64_t threads = std::max<int64_t>(1, xla.num_threads());
  const int64_t each = items >= 4 * threads ? 1 : threads;
  const int64_t run = std::clamp<int64_t>(items / (16 * threads), 1, 64);
  const size_t spare = items > 1 ? kSpare : 0;
  std::mutex mutex;
  ffi::Error failure = ffi::Error::Success();
  auto body = [&](int64_t task, void* memory) {
    Call call{{}, {}, count, attributes, xla, each, static_cast<char*>(memory), spare};
    for (int64_t index = task * run; index < std::min(items, (task + 1) * run); ++index) {
      for (int64_t i = 0; i < count; ++i) call.in[i] = in[i].item(index, batch);
      call.out = out.item(index, batch);
      if (ffi::Error error = handler(call); error.failure()) {
        std::lock_guard<std::mutex> lock(mutex);
        failure = error;
      }
    }
  };
  XlaPool pool(xla, items > 1 ? threads : 1, std::min<int64_t>(items * size, 1 << 21), caches,
               nullptr, 0);
  auto call = [](const void* closure, int64_t task, void* memory) {
    (*static_cast<const decltype(body)*>(closure))(task, memory);
  };
  pool.run(&pool, (items + run - 1) / run, spare, call, &body);
  return failure.failure() ? failure : pool.status();
}

}  // namespace
}  // namespace jsketch
