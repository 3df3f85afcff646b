// What `sparse_sign` and the Hadamard sketches share: a chunk of a panel goes to shared memory, and
// each thread gathers from it into the rows of the result that it owns.
//
// A thread works on a quad of four vectors. The threads of one quad are numbered by their slot.
#pragma once

#include "sketching/task.cuh"

namespace jsketch {

constexpr int kSlots = 256;
constexpr int kLoaded = kChunk / kSlots;  // columns of a chunk for each thread
constexpr int kOwned = 8;                 // rows of the result for each thread
constexpr int kUnitRows = kSlots * kOwned;

DEVICE float sign_of(uint32_t word) { return with_sign(1, word); }

struct Place {
  int quads, quad;
  uint32_t slot;

  DEVICE explicit Place(const Sketching& p, uint32_t thread = thread_anew())
      : quads(p.panel / 4), quad(thread & (quads - 1)), slot(thread >> highest_bit(quads)) {}

  // Where a quad's `length` entries begin in shared memory. A gap puts the quads in different
  // banks.
  DEVICE int plane(int of_quad, int length) const { return of_quad * (length + 8 / quads); }
};

inline size_t bytes_of_planes(const Sketching& p, int length) {
  return (p.panel / 4 * length + 8) * sizeof(float4);
}

// Up to four vectors of one length, of which `count` exist.
template <typename T>
struct Quad {
  T* first;
  int count;

  DEVICE bool is_packed_at(const Sketching& p, const T* address) const {
    return p.inner > 1 && count >= 4 && is_packed(address);
  }

  DEVICE float4 load(const Sketching& p, int64_t length, int64_t at) const {
    const T* from = first + at * p.inner;
    if (is_packed_at(p, from)) return load_packed(from);
    const int64_t step = p.inner == 1 ? length : 1;
    float x[4];
    UNROLL for (int i = 0; i < 4; ++i) x[i] = i < count ? widen(from[i * step]) : 0;
    return {x[0], x[1], x[2], x[3]};
  }

  DEVICE void store(const Sketching& p, int64_t length, int64_t at, float4 value) const {
    T* to = first + at * p.inner;
    if (is_packed_at(p, to)) {
      *reinterpret_cast<float4*>(to) = value;
      return;
    }
    const int64_t step = p.inner == 1 ? length : 1;
    const float x[4] = {value.x, value.y, value.z, value.w};
    UNROLL for (int i = 0; i < 4; ++i) {
      if (i < count) to[i * step] = x[i];
    }
  }
};

// What a block of a forward kernel needs in every chunk. The sums leave too few registers for it,
// so it stays at the start of shared memory.
struct alignas(16) Job {
  Item item;
  const void* panel;
  uint64_t start;  // the position in the stream of the part's first column
  int64_t first_chunk;
  int columns, vectors;
  uint32_t index, unit;  // of the item, and of the unit

  template <typename T>
  static DEVICE const Job& shared(const Sketching& p) {
    Job& job = *reinterpret_cast<Job*>(shared_memory);
    if (threadIdx.x == 0) {
      const Task task(p);
      const Item item(p, task.item);
      const int64_t first = task.first_column(p);
      job = {item,
             task.long_input<T>(p, item, 0),
             item.start + first,
             first / kChunk,
             task.columns(p),
             task.vectors_from(p, 0),
             task.item,
             task.unit};
    }
    __syncthreads();
    return job;
  }
};

template <typename T>
DEVICE T* after_job() {
  return reinterpret_cast<T*>(shared_memory + sizeof(Job) / 16);
}

// A thread's columns of the chunk that begins at `first`. Those outside the part are zero. The
// whole block calls it, and it holds a barrier. After that, it may use `own(k)`, the thread's place
// in shared memory for its kth column.
template <typename T, typename Own>
DEVICE void load_chunk(const Sketching& p, const Job& job, int first, float4 (&x)[kLoaded],
                       const Own& own) {
  const auto input = [&](const Place& place) -> Quad<const T> {
    const int nth = 4 * place.quad;
    return {static_cast<const T*>(job.panel) + nth * (p.inner == 1 ? p.d : 1), job.vectors - nth};
  };
  // With the tests outside, all the loads of a whole chunk are under way before any is awaited.
  const Place place(p);
  const T* from = input(place).first + (first + int(place.slot)) * p.inner;
  const bool whole = first >= 0 && first + kChunk <= job.columns && input(place).count >= 4;
  if (whole && p.inner > 1 && is_packed(from)) {
    UNROLL for (int k = 0; k < kLoaded; ++k) x[k] = load_packed(from + k * kSlots * p.inner);
  } else if (whole) {
    const int64_t step = p.inner == 1 ? p.d : 1;
    UNROLL for (int k = 0; k < kLoaded; ++k, from += kSlots * p.inner) {
      x[k] = {widen(from[0]), widen(from[step]), widen(from[2 * step]), widen(from[3 * step])};
    }
  } else {
    UNROLL for (int k = 0; k < kLoaded; ++k) x[k] = {};
  }
  __syncthreads();
  if (whole) return;
  ROLLED for (int k = 0; k < kLoaded; ++k) {  // one at a time, for want of registers
    const Place place(p);
    const int column = first + place.slot + k * kSlots;
    own(k) = column >= 0 && column < job.columns ? input(place).load(p, p.d, column) : float4{};
  }
  UNROLL for (int k = 0; k < kLoaded; ++k) x[k] = own(k);
}

// Writes the rows [first, end) of a unit. The first unit also clears those that are not in use.
DEVICE void store_rows(const Sketching& p, const float4 (&sums)[kOwned], float scale,
                       uint32_t first, uint32_t end, uint32_t used) {
  const Task task(p);
  const Place place(p);
  const Quad<float> out = {task.short_output(p, 4 * place.quad),
                           task.vectors_from(p, 4 * place.quad)};
  UNROLL for (int i = 0; i < kOwned; ++i) {
    const uint32_t row = first + place.slot + i * kSlots;
    if (row < end) out.store(p, p.t, row, scale * sums[i]);
  }
  if (task.unit) return;
  for (uint32_t row = used + place.slot; row < p.t; row += kSlots) out.store(p, p.t, row, {});
}

// Each lane of a warp puts a link at the front of a list, in the order of the lanes, and gets the
// link that follows its own. Zero ends a list, and a lane whose list is negative has no link.
template <typename Link>
DEVICE Link push(Link* heads, int list, Link link) {
  const int lane = threadIdx.x % 32;
  const uint32_t peers = __match_any_sync(kWholeWarp, list), earlier = peers & ((1u << lane) - 1);
  Link following = __shfl_sync(kWholeWarp, uint32_t(link), highest_bit(earlier | 1));
  if (!earlier && list >= 0) following = heads[list];
  __syncwarp();
  if (list >= 0 && peers >> lane == 1) heads[list] = link;
  __syncwarp();
  return list >= 0 ? following : 0;
}

}  // namespace jsketch
