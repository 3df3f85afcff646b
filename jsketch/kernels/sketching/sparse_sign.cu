// The sparse sign sketch on a GPU. See sparse_sign.py.
//
// The entries of a chunk of columns are linked into one list for each row. A thread then walks the
// lists of its rows. The lists depend on the key alone, so a first launch makes them for all panels
// if there is room for that table. Otherwise each block makes them as it goes.
#pragma once

#include "sketching/panel.cuh"

namespace jsketch {

// The rows are cut into bands, and one random draw gives a column's entries in four of them.
struct Bands {
  uint32_t count, height, taller;

  DEVICE Bands(const Sketching& p, uint32_t rows)
      : count(lesser(p.terms, rows)), height(rows / count), taller(rows % count) {}

  DEVICE uint32_t top(uint32_t band) const {
    return lesser(band, count) * height + lesser(band, taller);
  }
  DEVICE uint32_t row(uint32_t band, uint32_t word) const {
    return top(band) + __umulhi(word & ~1u, height + (band < taller));
  }
  DEVICE float scale() const { return 1 / sqrtf(count); }
};

// A unit is up to kUnitRows rows of the four bands of one draw.
__host__ DEVICE uint32_t units_of_a_draw(const Sketching& p) {
  return ceil_div<uint32_t>(lesser(p.t, 4 * ceil_div(p.t, p.terms)), kUnitRows);
}

struct alignas(16) Unit {
  Bands bands;
  uint32_t draw, first, end;

  DEVICE Unit(const Sketching& p, uint32_t rows, uint32_t index) : bands(p, rows) {
    const uint32_t piece = last_digit(index, units_of_a_draw(p));
    draw = index;
    first = bands.top(4 * draw) + piece * kUnitRows;
    end = lesser(first + kUnitRows, bands.top(4 * draw + 4));
  }
};

// Entry e is that of column e % kChunk in band e / kChunk. Its link is 2 (e + 1), plus one if it is
// negative.
struct alignas(16) Lists {
  uint16_t head[kUnitRows], next[4 * kChunk];
};

// The whole block calls it. The lists are ready after the next barrier.
DEVICE void make_lists(const Seed& seed, const Unit& unit, uint64_t position, Lists& lists) {
  const Bands& bands = unit.bands;
  ROLLED for (int i = thread_anew(); i < kUnitRows; i += blockDim.x) lists.head[i] = 0;
  ROLLED for (int column = thread_anew(); column < kChunk; column += blockDim.x) {
    const Random random = threefry(seed, position + column, unit.draw, kSparseSign);
    // For now, each entry holds its row in place of a link.
    UNROLL for (int i = 0; i < 4; ++i) {
      const uint32_t band = 4 * unit.draw + i, row = bands.row(band, random.word[i]);
      const bool is_ours = band < bands.count && row >= unit.first && row < unit.end;
      lists.next[i * kChunk + column] =
          is_ours ? 2 * (row - unit.first + 1) + (random.word[i] & 1) : 0;
    }
  }
  __syncthreads();
  // Bands share no row, so each has a warp of its own.
  const int thread = thread_anew(), band = thread / 32;
  if (band >= 4) return;
  ROLLED for (int e = band * kChunk + thread % 32; e < (band + 1) * kChunk; e += 32) {
    const int code = lists.next[e];
    lists.next[e] = push<uint16_t>(lists.head, code / 2 - 1, 2 * (e + 1) + code % 2);
  }
}

DEVICE void copy_lists(const Lists& from, Lists& to) {
  ROLLED for (int i = thread_anew(); i < int(sizeof(Lists) / 16); i += blockDim.x) {
    reinterpret_cast<uint4*>(&to)[i] = reinterpret_cast<const uint4*>(&from)[i];
  }
}

// The table has shape (items, units, chunks).
__global__ void __launch_bounds__(256) sparse_sign_lists(Sketching p) {
  Lists& lists = *reinterpret_cast<Lists*>(shared_memory);
  uint32_t index = blockIdx.x;
  const int64_t chunk = last_digit(index, ceil_div<int64_t>(p.d, kChunk));
  const uint32_t unit = last_digit(index, p.units);
  const Item item(p, index);
  make_lists(*item.seed, Unit(p, item.rows, unit), item.start + chunk * kChunk, lists);
  __syncthreads();
  copy_lists(lists, static_cast<Lists*>(p.table)[blockIdx.x]);
}

template <typename T, bool kHasTable>
__global__ void __launch_bounds__(1024) sparse_sign_forward(Sketching p) {
  const Job& job = Job::shared<T>(p);
  Unit& unit = *after_job<Unit>();  // the first chunk's barrier comes before any use
  if (threadIdx.x == 0) unit = Unit(p, job.item.rows, job.unit);
  Lists& lists = *reinterpret_cast<Lists*>(&unit + 1);
  const auto tile_of = [&](const Place& place) {
    return reinterpret_cast<float4*>(&lists + 1) + place.plane(place.quad, kChunk);
  };
  const auto own = [&](int k) -> float4& {
    const Place place(p);
    return tile_of(place)[place.slot + k * kSlots];
  };
  float4 sums[kOwned] = {};
  for (int first = 0; first < job.columns; first += kChunk) {
    float4 x[kLoaded];
    load_chunk<T>(p, job, first, x, own);
    float4* const to = &own(0);
    UNROLL for (int k = 0; k < kLoaded; ++k) to[k * kSlots] = x[k];
    if (kHasTable) {
      const int64_t row = (job.index * p.units + job.unit) * ceil_div<int64_t>(p.d, kChunk);
      copy_lists(static_cast<const Lists*>(p.table)[row + job.first_chunk + first / kChunk],
                 lists);
    } else {
      make_lists(*job.item.seed, unit, job.start + first, lists);
    }
    __syncthreads();
    const Place place(p);
    const float4* const tile = tile_of(place);
    UNROLL for (int i = 0; i < kOwned; ++i) {
      for (uint32_t link = lists.head[place.slot + i * kSlots]; link;) {
        const uint32_t e = link / 2 - 1;
        sums[i] = sums[i] + sign_of(link) * tile[e % kChunk];
        link = lists.next[e];
      }
    }
  }
  store_rows(p, sums, unit.bands.scale(), unit.first, unit.end, job.item.rows);
}

// Each entry of the result is a sum of a few rows of the input, which the caches hold. A block has
// kSlots threads, and takes so many columns at a time that each thread has kLoaded.
__global__ void __launch_bounds__(kSlots) sparse_sign_adjoint(Sketching p) {
  const Task task(p);
  const Item item(p, task.item);
  const Place place(p);
  const Bands bands(p, item.rows);
  const int nth = 4 * place.quad, slots = kSlots / place.quads;
  const Quad<const float> in = {task.short_input(p, item, nth), task.vectors_from(p, nth)};
  const Quad<float> out = {task.long_output(p, nth), in.count};
  Random* const draws = reinterpret_cast<Random*>(shared_memory);
  const uint64_t start = item.start + task.first_column(p);
  const int64_t count = task.columns(p);
  for (int64_t first = 0; first < count; first += kLoaded * slots) {
    float4 sums[kLoaded] = {};
    for (uint32_t band = 0; band < bands.count; ++band) {
      if (band % 4 == 0) {
        __syncthreads();
        ROLLED for (int column = threadIdx.x; column < kLoaded * slots; column += kSlots) {
          draws[column] = threefry(*item.seed, start + first + column, band / 4, kSparseSign);
        }
        __syncthreads();
      }
      UNROLL for (int k = 0; k < kLoaded; ++k) {
        const uint32_t word = draws[place.slot + k * slots].word[band % 4];
        sums[k] = sums[k] + sign_of(word) * in.load(p, p.t, bands.row(band, word));
      }
    }
    UNROLL for (int k = 0; k < kLoaded; ++k) {
      const int64_t column = first + place.slot + k * slots;
      if (column < count) out.store(p, p.d, column, bands.scale() * sums[k]);
    }
  }
}

struct SparseSign {
  static bool takes(const Sketching& p, bool adjoint) {
    return p.panel >= 4 && p.panel <= (adjoint ? 64 : 16) && (adjoint || p.t < 1 << 29);
  }
  static uint32_t units(const Sketching& p) { return ceil_div(p.terms, 4u) * units_of_a_draw(p); }
  static int64_t tables(const Sketching& p) {
    return int64_t(p.items) * p.units * ceil_div<int64_t>(p.d, kChunk);
  }
  static int64_t table_bytes(const Sketching& p) { return p.table ? tables(p) * sizeof(Lists) : 0; }

  template <typename T>
  static cudaError_t forward(const Sketching& p, cudaStream_t stream) {
    if (p.table) CHECKED(launch(sparse_sign_lists, tables(p), 256, sizeof(Lists), stream, p));
    const auto kernel = p.table ? sparse_sign_forward<T, true> : sparse_sign_forward<T, false>;
    const size_t shared = sizeof(Job) + sizeof(Unit) + sizeof(Lists) + bytes_of_planes(p, kChunk);
    return launch(kernel, p.blocks(), kSlots * p.panel / 4, shared, stream, p);
  }

  static cudaError_t adjoint(const Sketching& p, cudaStream_t stream) {
    const size_t shared = kChunk / (p.panel / 4) * sizeof(Random);
    return launch(sparse_sign_adjoint, p.blocks(), kSlots, shared, stream, p);
  }
};

}  // namespace jsketch
