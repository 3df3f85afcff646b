// Compiled once for each instruction set, with JSKETCH_ISA naming it.
#include "products/coo.h"
#include "products/definite.h"
#include "products/distances.h"
#include "products/extended.h"
#include "products/gram.h"
#include "products/leading.h"
#include "products/norms.h"
#include "products/orthonormal.h"
#include "products/pseudoinverse.h"
#include "products/ritz.h"
#include "products/signs.h"
#include "products/small.h"
#include "products/tall.h"
#include "sketching/dense.h"
#include "sketching/hadamard_coo.h"
#include "sketching/hadamard_sketch.h"
#include "sketching/rotation.h"
#include "sketching/sparse_sign.h"
#include "sketching/sparse_sign_coo.h"
#include "sketching/tiled/coo.h"
#include "sketching/tiled/dense.h"

#define QUOTE(name) #name
#define NAME(name) QUOTE(name)

namespace jsketch {
namespace {

template <typename T>
constexpr Kernels kernels() {
  return {sparse_sign<T>,  hadamard<T>,       hadamard_sketch<T>,
          rotation<T>,     tiled<T>,          dense_block<T>,
          coo_product<T>,  coo_gram<T>,       coo_sparse_sign<T>,
          coo_hadamard<T>, coo_tiled<T>,      tall_product<T>,
          gram_matrix<T>,  take_rows<T>,      orthonormal<T>,
          norms<T>,        cholesky<T>,       cholesky_factor<T>,
          asymmetry<T>,    substitute<T>,     eigenvalues<T>,
          eigh<T>,         ritz_pairs<T>,     ritz_test<T>,
          column_signs<T>, scale_columns<T>,  gram_pairs<T>,
          singular_pairs,  least_squares,     pseudoinverse,
          distances<T>,    definite_solve<T>, definite_logdet<T>,
          svd<T>};
}

}  // namespace

const Isa JSKETCH_ISA = {NAME(JSKETCH_ISA), kernels<float>(), kernels<double>()};

}  // namespace jsketch
