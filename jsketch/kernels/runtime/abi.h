// What the FFI layer (ffi.cc) and the per-instruction-set builds (isa.cc) share.
//
// Plain structs and function pointers only. An inline function shared between
// those builds could be merged by the linker into its AVX-512 copy, which would
// then crash on an older processor.
#pragma once

#include <stddef.h>
#include <stdint.h>

namespace jsketch {

// Mirrors the seed in threefry.py.
struct Seed {
  uint32_t key[4];
  uint32_t start_low, start_high;  // position of the first column
  uint32_t rows;                   // the size t; rows past it are zero
  uint32_t first_row;              // for blocks of a dense sketch
};

// In bytes. They may decide the order of the work, and never that of a sum.
struct Caches {
  int64_t second, last;
};

// Runs body(closure, task, scratch) for each task. Scratch is 128-byte aligned
// and belongs to one thread at a time.
struct Pool {
  using Body = void (*)(const void* closure, int64_t task, void* scratch);
  void (*run)(Pool* pool, int64_t tasks, size_t scratch_bytes, Body body, const void* closure);
  int64_t threads;
  Caches caches;
};

// How a map's input is stored. The 16-bit formats go with a result in float.
enum Format { kFull, kBFloat16, kFloat16 };

// A map along the middle axis: (outer, d, inner) to (outer, t, inner), or back.
struct AxisMap {
  const void* in;
  void* out;
  int64_t outer, d, t, inner;
  bool adjoint;
  Seed seed;
  int64_t terms;  // sparse sign: entries per column; Hadamard: coordinates per row
  int64_t bits;   // Hadamard: log2 of the padded length
  Format format;
};

// Rows of a dense sketch at the given columns.
struct Block {
  const uint32_t* columns;
  void* out;
  int64_t rows, count;
  bool gaussian;
  Seed seed;
};

// A sparse matrix whose `summed` index is contracted and whose `kept` index stays.
struct Coo {
  const void* values;
  const int32_t* kept;
  const int32_t* summed;
  int64_t count, kept_size, summed_size;
  void* out;
  int64_t width;      // the output's other axis
  const void* dense;  // product: the (summed_size, width) factor
  Seed seed;          // sketch: its matrix
  int64_t terms, bits;
  bool kept_first;  // sketch: whether the output is (kept_size, width)
};

// An (n, m) matrix applied to `width` columns, then its transpose, or only one of the two.
struct Tall {
  const void *matrix, *in;
  void* out;
  int64_t n, m, width;
  bool forward, backward;
  int64_t stride;     // between rows
  const void* shift;  // null, or what is subtracted from each column, or from each row
  bool shift_rows;
};

// A factorisation of one small matrix.
struct Small {
  const void* in;
  void* out;
  int64_t rows, columns;
};

// R^-1 B, or R^-T B if `adjoint`, for an upper triangular R of order n.
struct Triangular {
  const void *factor, *in;
  void* out;
  int64_t n, width;
  bool adjoint;
};

// A + diag(shift), of order n, and an (n, width) block. The shift is one number unless
// `shift_each`. A solve aims at the relative residual `tol`, and is content with `accepted`.
struct Definite {
  const void *matrix, *shift, *in;
  void* out;
  int64_t n, width;
  bool shift_each;
  double tol, accepted;
};

// The k leading eigenpairs of a Gram matrix of order n, each value to the relative error `tol`.
struct Leading {
  const void* in;
  void* out;
  int64_t n, k;
  double tol;
};

// A Krylov space with `size` of its `order` columns in use. linalg/stopping.py has the other names.
struct Ritz {
  const void *in, *gram, *start;
  void* out;
  int64_t order, size, block, wanted;
  bool by_magnitude;
  double age, scale, tol, deflated_norm, floor, least, spread;
};

// Work in double on a matrix of floats. The Gram matrix is that of `a`, less `offset` as well as
// its shift. `a.in` has `a.width` further columns, or else `a.width` is a rank.
struct Extended {
  Tall a;
  const void* offset;
  double scale, ridge;
};

// An (n, width) block, in the given units or else in its columns' own lengths, to make orthonormal
// to the first `used` columns of a basis.
struct Columns {
  const void *in, *units, *basis;
  void* out;
  int64_t n, width, used, stride;
  Seed seed;
};

// The (n, m) squared distances between n points x and m points z, of d coordinates each.
struct Pairs {
  const void *x, *z;
  void* out;
  int64_t n, m, d;
};

struct Kernels {
  void (*sparse_sign)(const AxisMap&, Pool&);
  void (*hadamard)(const AxisMap&, Pool&);
  void (*hadamard_sketch)(const AxisMap&, Pool&);
  void (*rotation)(const AxisMap&, Pool&);
  void (*tiled)(const AxisMap&, Pool&);
  void (*dense_block)(const Block&, Pool&);
  void (*coo_product)(const Coo&, Pool&);
  void (*coo_gram)(const Coo&, Pool&);
  void (*coo_sparse_sign)(const Coo&, Pool&);
  void (*coo_hadamard)(const Coo&, Pool&);
  void (*coo_tiled)(const Coo&, Pool&);
  void (*tall_product)(const Tall&, Pool&);
  void (*gram_matrix)(const Tall&, Pool&);
  void (*take_rows)(const Tall&, Pool&);
  void (*orthonormal)(const Columns&, Pool&);
  void (*norms)(const AxisMap&, Pool&);
  void (*cholesky)(const Small&, Pool&);
  void (*cholesky_factor)(const Small&, Pool&);
  void (*asymmetry)(const Small&, Pool&);
  void (*substitute)(const Triangular&, Pool&);
  void (*eigenvalues)(const Small&, Pool&);
  void (*eigh)(const Small&, Pool&);
  void (*ritz_pairs)(const Ritz&, Pool&);
  void (*ritz_test)(const Ritz&, Pool&);
  void (*column_signs)(const Small&, Pool&);
  void (*scale_columns)(const Tall&, Pool&);
  void (*gram_pairs)(const Leading&, Pool&);
  void (*singular_pairs)(const Extended&, Pool&);
  void (*least_squares)(const Extended&, Pool&);
  void (*pseudoinverse)(const Extended&, Pool&);
  void (*distances)(const Pairs&, Pool&);
  void (*definite_solve)(const Definite&, Pool&);
  void (*definite_logdet)(const Definite&, Pool&);
  void (*svd)(const Small&, Pool&);
};

struct Isa {
  const char* name;
  Kernels f32, f64;
};

extern const Isa portable, avx2, avx512;

}  // namespace jsketch
