// Signs, the Hadamard transform and sampling, fused, on a GPU. See hadamard_sketch.py.
//
// A block transforms a chunk in shared memory. The low bits of a sampled Hadamard row pick an entry
// of that, and its high bits give the chunk a sign. A first launch draws those rows.
#pragma once

#include "sketching/panel.cuh"

namespace jsketch {

// Term c of row i is entry e = c t + i. Its code holds the Hadamard row, then a bit for its sign.
// For the adjoint, the entries that pick one place of a chunk are a list, and the code ends in the
// next link. The link of entry e is e + 1.
constexpr int kSignBit = 40, kLinkBit = 41;

struct Samples {
  uint32_t* heads;
  uint64_t* codes;

  static __host__ DEVICE int64_t words(const Sketching& p) { return kChunk / 2 + p.t * p.terms; }

  DEVICE Samples(const Sketching& p, uint32_t item) {
    uint64_t* const own = static_cast<uint64_t*>(p.table) + item * words(p);
    heads = reinterpret_cast<uint32_t*>(own);
    codes = own + kChunk / 2;
  }
};

// A Feistel permutation of the numbers of `bits` bits.
DEVICE uint64_t permuted(const Seed& seed, uint32_t index, int bits) {
  const int low_bits = bits - bits / 2;
  const uint32_t low_mask = (1u << low_bits) - 1, high_mask = (1u << bits / 2) - 1;
  uint32_t low = index & low_mask, high = index >> low_bits & high_mask;
  ROLLED for (int round = 0; round < 10; round += 2) {
    low ^= threefry(seed, high, round, kPermutation).word[0] & low_mask;
    high ^= threefry(seed, low, round + 1, kPermutation).word[0] & high_mask;
  }
  return uint64_t(high) << low_bits | low;
}

DEVICE uint64_t draw_code(const Sketching& p, const Seed& seed, uint32_t entry) {
  if (p.terms == 1) return permuted(seed, entry, p.bits);
  const Random random = threefry(seed, entry % p.t, entry / p.t, kCoordinates);
  const uint64_t row = uint64_t(random.word[1]) << 32 | random.word[0];
  return (row & ((uint64_t(1) << p.bits) - 1)) | uint64_t(random.word[2] & 1) << kSignBit;
}

template <bool kAdjoint>
__global__ void __launch_bounds__(1024) hadamard_samples(Sketching p) {
  const Item item(p, blockIdx.x);
  const Samples samples(p, blockIdx.x);
  const uint32_t entries = p.t * p.terms;
  ROLLED for (uint32_t e = threadIdx.x; e < entries; e += blockDim.x) {
    samples.codes[e] = draw_code(p, *item.seed, e);
  }
  if (!kAdjoint) return;
  uint32_t* const heads = reinterpret_cast<uint32_t*>(shared_memory);
  for (int i = threadIdx.x; i < kChunk; i += blockDim.x) heads[i] = 0;
  __syncthreads();
  if (threadIdx.x >= 32) return;
  for (uint32_t first = 0; first < entries; first += 32) {
    const uint32_t e = first + threadIdx.x;
    const bool used = e < entries && e % p.t < item.rows;
    const uint64_t code = used ? samples.codes[e] : 0;
    const uint64_t next = push(heads, used ? int(code % kChunk) : -1, e + 1);
    if (used) samples.codes[e] = code | next << kLinkBit;
  }
  for (int i = threadIdx.x; i < kChunk; i += 32) samples.heads[i] = heads[i];
}

// The sign of an entry in the chunk at this position of the stream.
DEVICE float sign_in_chunk(uint64_t code, uint64_t position) {
  constexpr uint64_t kSign = uint64_t(1) << kSignBit;
  return sign_of(__popcll(code & ((position & (kSign - 1)) | kSign)));
}

// A chunk in shared memory: its columns' signs, and then its entries, column by column. A gap after
// every 16 columns keeps a warp's accesses in different banks.
struct Chunk {
  static constexpr int kSignBytes = kChunk / 8, kLength = kChunk + kChunk / 16;
  static size_t bytes(const Sketching& p) {
    return sizeof(Job) + kSignBytes + bytes_of_planes(p, kLength);
  }

  const Place place;

  DEVICE float4* at(int quad, uint32_t column) const {
    return after_job<float4>() + kSignBytes / 16 + place.plane(quad, kLength) + column +
           column / 16;
  }
  DEVICE float4& at(uint32_t column) const { return *at(place.quad, column); }
  DEVICE float4& own(int k) const { return at(place.quad, place.slot)[k * (kSlots + kSlots / 16)]; }

  static DEVICE void draw_signs(const Seed& seed, uint64_t position) {
    const uint32_t thread = thread_anew();
    if (thread >= kChunk / 128) return;
    after_job<Random>()[thread] = threefry(seed, position / 128 + thread, 0, kSigns);
  }

  // That of the thread's kth column.
  DEVICE float sign(int k) const {
    const uint32_t* const words = after_job<uint32_t>();
    return sign_of(words[place.slot / 32 + k * (kSlots / 32)] >> place.slot % 32);
  }

  // The butterflies of the 16 columns of one vector that begin at `first`, `step` apart with gaps.
  DEVICE void mix_sixteen(uint32_t first, int step) const {
    const int vector = thread_anew() & (4 * place.quads - 1);
    float* const entries = reinterpret_cast<float*>(at(vector / 4, first)) + vector % 4;
    float x[16];
    UNROLL for (int i = 0; i < 16; ++i) x[i] = entries[4 * i * step];
    butterflies(x);
    UNROLL for (int i = 0; i < 16; ++i) entries[4 * i * step] = x[i];
  }

  // Leaves the transform of the threads' columns here, by two, four and four bits of the index.
  DEVICE void transform(float4 (&x)[kLoaded]) const {
    butterflies(x);
    UNROLL for (int k = 0; k < kLoaded; ++k) own(k) = x[k];
    const uint32_t set = place.slot / 4;
    __syncthreads();
    mix_sixteen(set / 16 * 256 + set % 16, 17);
    __syncthreads();
    mix_sixteen(set * 16, 1);
    __syncthreads();
  }
};

// Chunks begin at multiples of kChunk in the stream, so the first may begin before the data.
template <typename T>
__global__ void __launch_bounds__(1024) hadamard_sketch_forward(Sketching p) {
  const Job& job = Job::shared<T>(p);
  float4 sums[kOwned] = {};
  for (int first = -int(job.start % kChunk); first < job.columns; first += kChunk) {
    Chunk::draw_signs(*job.item.seed, job.start + first);
    float4 x[kLoaded];
    load_chunk<T>(p, job, first, x, [&](int k) -> float4& { return Chunk{Place(p)}.own(k); });
    const Place place(p);
    const Chunk chunk = {place};
    UNROLL for (int k = 0; k < kLoaded; ++k) x[k] = chunk.sign(k) * x[k];
    chunk.transform(x);
    const uint32_t own_row = job.unit * kUnitRows + place.slot;
    const uint64_t* codes = Samples(p, job.index).codes + own_row;
    ROLLED for (uint32_t term = 0; term < p.terms; ++term, codes += p.t) {
      UNROLL for (int i = 0; i < kOwned; ++i) {
        if (own_row + i * kSlots >= job.item.rows) break;
        const uint64_t code = codes[i * kSlots];
        sums[i] = sums[i] + sign_in_chunk(code, job.start + first) * chunk.at(code % kChunk);
      }
    }
  }
  const uint32_t rows = job.item.rows;
  store_rows(p, sums, 1 / sqrtf(float(rows) * p.terms), job.unit * kUnitRows, rows, rows);
}

__global__ void __launch_bounds__(1024) hadamard_sketch_adjoint(Sketching p) {
  const Task task(p);
  const Item item(p, task.item);
  const Samples samples(p, task.item);
  const int nth = 4 * Place(p).quad;
  const Quad<const float> in = {task.short_input(p, item, nth), task.vectors_from(p, nth)};
  const Quad<float> out = {task.long_output(p, nth), in.count};
  const uint64_t start = item.start + task.first_column(p);
  const int count = task.columns(p);
  const float scale = 1 / sqrtf(float(item.rows) * p.terms);
  for (int first = -int(start % kChunk); first < count; first += kChunk) {
    const Place place(p);
    const Chunk chunk = {place};
    float4 x[kLoaded] = {};
    UNROLL for (int k = 0; k < kLoaded; ++k) {
      for (uint32_t link = samples.heads[place.slot + k * kSlots]; link;) {
        const uint64_t code = samples.codes[link - 1];
        x[k] = x[k] + sign_in_chunk(code, start + first) * in.load(p, p.t, (link - 1) % p.t);
        link = code >> kLinkBit;
      }
    }
    __syncthreads();  // the last chunk has been stored
    Chunk::draw_signs(*item.seed, start + first);
    chunk.transform(x);
    UNROLL for (int k = 0; k < kLoaded; ++k) {
      const int within = place.slot + k * kSlots;
      if (first + within < 0 || first + within >= count) continue;
      out.store(p, p.d, first + within, scale * chunk.sign(k) * chunk.own(k));
    }
  }
}

struct HadamardSketch {
  static bool takes(const Sketching& p, bool) {
    const bool links_fit = uint64_t(p.t) * p.terms < 1 << (64 - kLinkBit);
    return p.panel >= 4 && p.panel <= 16 && p.table && links_fit;
  }
  static uint32_t units(const Sketching& p) { return ceil_div<uint32_t>(p.t, kUnitRows); }
  static int64_t table_bytes(const Sketching& p) { return 8 * Samples::words(p) * p.items; }

  static cudaError_t run(void (*draw)(Sketching), void (*apply)(Sketching), const Sketching& p,
                         cudaStream_t stream) {
    const int threads = lesser(1024u, 32 * ceil_div(p.t * p.terms, 32u));
    CHECKED(launch(draw, p.items, threads, kChunk * sizeof(uint32_t), stream, p));
    return launch(apply, p.blocks(), kSlots * p.panel / 4, Chunk::bytes(p), stream, p);
  }

  template <typename T>
  static cudaError_t forward(const Sketching& p, cudaStream_t stream) {
    return run(hadamard_samples<false>, hadamard_sketch_forward<T>, p, stream);
  }

  static cudaError_t adjoint(const Sketching& p, cudaStream_t stream) {
    return run(hadamard_samples<true>, hadamard_sketch_adjoint, p, stream);
  }
};

}  // namespace jsketch
