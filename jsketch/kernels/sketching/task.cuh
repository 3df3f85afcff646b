// How a sketch is shared out between blocks of threads. cuda_plan.py chooses the sizes.
//
// A block takes one item of the batch, one panel of its vectors, one part of the long axis and one
// unit of the sketch's rows. It alone writes that piece of the result, so nothing is atomic. Each
// part after the first has a result of its own, and a last launch adds those in order.
#pragma once

#include "sketching/threefry.cuh"

namespace jsketch {

constexpr int kMostBatchAxes = 4;
constexpr int kChunk = 1024;        // columns; a part is a whole number of these
constexpr int kMostSpan = 1 << 30;  // columns of a part

// Each item is (outer, d, inner) on the long side of the sketch, and (outer, t, inner) on the
// short.
struct Sketching {
  const void* in;
  const Seed* seeds;
  float *out, *partial;
  void* table;  // null if there is none
  int64_t outer, d, inner, span;
  uint32_t t, terms, bits, items, parts, panel, units;
  uint32_t batch_axes, length[kMostBatchAxes], in_step[kMostBatchAxes], seed_step[kMostBatchAxes];

  // The vectors lie in groups, and those of a group are evenly spaced.
  __host__ DEVICE int64_t groups() const { return inner == 1 ? 1 : outer; }
  __host__ DEVICE int64_t group_size() const { return inner == 1 ? outer : inner; }
  __host__ DEVICE int64_t panels() const { return ceil_div<int64_t>(group_size(), panel); }
  __host__ DEVICE int64_t sketched_size() const { return items * outer * t * inner; }
  int64_t blocks() const { return items * groups() * parts * panels() * units; }
};

// Takes the last digit of a number in a mixed radix.
DEVICE uint32_t last_digit(uint32_t& number, uint32_t radix) {
  const uint32_t digit = number % radix;
  number /= radix;
  return digit;
}

struct Item {
  const Seed* seed;
  uint32_t input = 0;  // items may share their data or their key
  uint32_t rows;       // in use. A traced size is data, so it is clamped to the buffer's
  uint64_t start;

  DEVICE Item(const Sketching& p, uint32_t index) : seed(p.seeds) {
    UNROLL for (int axis = kMostBatchAxes - 1; axis >= 0; --axis) {
      if (axis >= int(p.batch_axes)) continue;
      const uint32_t digit = last_digit(index, p.length[axis]);
      input += digit * p.in_step[axis];
      seed += digit * p.seed_step[axis];
    }
    rows = seed->rows ? lesser(seed->rows, p.t) : 1;
    start = uint64_t(seed->start_high) << 32 | seed->start_low;
  }
};

// Neighbouring blocks read the same or the neighbouring memory.
struct Task {
  uint32_t unit, panel, part, group, item;

  DEVICE explicit Task(const Sketching& p) : item(blockIdx.x) {
    unit = last_digit(item, p.units);
    panel = last_digit(item, p.panels());
    part = last_digit(item, p.parts);
    group = last_digit(item, p.groups());
  }

  DEVICE int64_t first_column(const Sketching& p) const { return part * p.span; }
  DEVICE int columns(const Sketching& p) const { return lesser(p.span, p.d - part * p.span); }

  // The panel's vectors that exist, counted from its nth.
  DEVICE int vectors_from(const Sketching& p, int nth) const {
    return lesser<int64_t>(p.panel, p.group_size() - int64_t(panel) * p.panel) - nth;
  }

  // Where the panel's nth vector begins, in the given item of an array of vectors of this length.
  DEVICE int64_t offset(const Sketching& p, uint32_t of_item, int nth, int64_t length) const {
    const int64_t vector = int64_t(panel) * p.panel + nth, before = of_item * p.outer;
    return p.inner == 1 ? (before + vector) * length : (before + group) * length * p.inner + vector;
  }

  // The four ends of a sketch and its adjoint. The long ones begin at the part's first column.
  template <typename T>
  DEVICE const T* long_input(const Sketching& p, const Item& of, int nth) const {
    return static_cast<const T*>(p.in) + offset(p, of.input, nth, p.d) + first_column(p) * p.inner;
  }
  DEVICE float* short_output(const Sketching& p, int nth) const {
    return (part ? p.partial + (part - 1) * p.sketched_size() : p.out) + offset(p, item, nth, p.t);
  }
  DEVICE const float* short_input(const Sketching& p, const Item& of, int nth) const {
    return static_cast<const float*>(p.in) + offset(p, of.input, nth, p.t);
  }
  DEVICE float* long_output(const Sketching& p, int nth) const {
    return p.out + offset(p, item, nth, p.d) + first_column(p) * p.inner;
  }
};

__global__ void __launch_bounds__(256) add_parts_kernel(Sketching p) {
  const int64_t size = p.sketched_size(), at = int64_t(blockIdx.x) * blockDim.x + threadIdx.x;
  if (at >= size) return;
  float sum = p.out[at];
  for (uint32_t part = 1; part < p.parts; ++part) sum += p.partial[(part - 1) * size + at];
  p.out[at] = sum;
}

inline cudaError_t add_parts(const Sketching& p, cudaStream_t stream) {
  if (p.parts == 1) return cudaSuccess;
  return launch(add_parts_kernel, ceil_div<int64_t>(p.sketched_size(), 256), 256, 0, stream, p);
}

}  // namespace jsketch
