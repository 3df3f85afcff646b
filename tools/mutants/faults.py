"""The planted faults. Each weakens one guard, stopping test or size constant."""

from typing import NamedTuple


class Fault(NamedTuple):
    """
    Attributes:
        file: relative to `jsketch/`.
        right: text that occurs there exactly once, and is replaced by `wrong`.
        test: relative to `tests/`. It must fail an assertion, and be neither slow nor sampled.
    """

    name: str
    file: str
    right: str
    wrong: str
    test: str

    def planted(self, source: str) -> str:
        if (count := source.count(self.right)) != 1:
            raise ValueError(f"{self.name}: {self.file} has {self.right!r} {count} times.")
        return source.replace(self.right, self.wrong)


FAULTS = [
    # When Lanczos stops.
    Fault(
        "no test for a missed eigenvalue nearby",
        "linalg/stopping.py",
        "(none_nearby | ~inexact | enough_steps)",
        "True",
        "guards/test_stopping.py::test_a_value_just_above_a_cluster_is_not_missed",
    ),
    Fault(
        "no test for a missed eigenvalue beyond",
        "linalg/stopping.py",
        " & (none_beyond | enough_steps)",
        "",
        "guards/test_stopping.py::test_a_value_beyond_a_pair_that_is_exact_is_not_missed",
    ),
    Fault(
        "no test for a missed negative eigenvalue",
        "linalg/stopping.py",
        "[[1], [-1]] if by_magnitude else [[1]]",
        "[[1]]",
        "guards/test_stopping.py::test_a_value_beyond_a_pair_that_is_exact_is_not_missed",
    ),
    Fault(
        "a risk of one in 100",
        "linalg/stopping.py",
        "_RISK = 1e-3",
        "_RISK = 1e-2",
        "guards/test_stopping.py::test_the_least_overlap_is_that_of_one_start_in_a_thousand",
    ),
    Fault(
        "the overlaps are waived after a quarter of the steps",
        "linalg/stopping.py",
        "enough_steps = space.age >",
        "enough_steps = 4 * space.age >",
        "guards/test_stopping.py::test_the_overlaps_are_waived_only_after_the_steps_that_find_any_end",
    ),
    Fault(
        "Ritz residuals of twice tol",
        "linalg/stopping.py",
        "(residuals <= allowed)",
        "(residuals <= 2 * allowed)",
        "guards/test_stopping.py::test_no_number_of_steps_waives_the_residuals",
    ),
    Fault(
        "no search for more copies of a value",
        "linalg/lanczos.py",
        "ritz.converged & ritz.repeated & gained",
        "ritz.converged & False",
        "guards/test_stopping.py::test_one_vector_finds_every_copy_of_a_value",
    ),
    Fault(
        "eigh accepts 10 times tol",
        "spectral/fronts/eigh.py",
        "settled & accurate(found, tol, size)",
        "settled & accurate(found, 10 * tol, size)",
        "guards/test_stopping.py::test_eigh_measures_its_residuals",
    ),
    # Singular triplets.
    Fault(
        "the check accepts 10 times tol",
        "spectral/methods/check.py",
        "found.residuals <= tol * found.s",
        "found.residuals <= 10 * tol * found.s",
        "guards/test_triplets.py::test_a_residual_just_above_tol_is_refused",
    ),
    Fault(
        "100 epsilons count as rounding",
        "spectral/results.py",
        "ROUNDING = 50",
        "ROUNDING = 100",
        "guards/test_triplets.py::test_only_fifty_epsilons_count_as_rounding",
    ),
    Fault(
        "a round ignores the residuals on A",
        "spectral/methods/lanczos.py",
        "& accurate(found, tol).all()",
        "",
        "guards/test_triplets.py::test_a_round_of_lanczos_needs_its_own_test_and_the_residuals_on_the_matrix",
    ),
    Fault(
        "a round ignores that Lanczos was cut short",
        "spectral/methods/lanczos.py",
        "pairs.converged\n        & accurate",
        "accurate",
        "guards/test_triplets.py::test_a_round_of_lanczos_needs_its_own_test_and_the_residuals_on_the_matrix",
    ),
    Fault(
        "a square has no rounding",
        "spectral/methods/check.py",
        "8 * epsilon(s) * (top / scale) ** 2",
        "0 * top",
        "guards/test_triplets.py::test_a_value_lost_in_the_rounding_of_the_square_is_not_ruled_out",
    ),
    Fault(
        "a Gram matrix has no rounding",
        "spectral/methods/gram.py",
        "random_shift(G, V, 8 * epsilon(G))",
        "0",
        "guards/test_triplets.py::test_the_gram_method_refuses_values_that_its_matrix_has_lost",
    ),
    Fault(
        "a Gram matrix never underflows",
        "spectral/methods/gram.py",
        " & _in_range(s**2)",
        "",
        "guards/test_triplets.py::test_the_gram_method_refuses_values_that_its_matrix_has_lost",
    ),
    Fault(
        "biased sums are always harmless",
        "spectral/methods/gram_rounding.py",
        "r = bias * lengths",
        "r = 0 * lengths",
        "guards/test_triplets.py::test_a_gram_matrix_whose_sums_may_be_biased_is_compared_with_the_data",
    ),
    Fault(
        "a Gram matrix may be off by 10 times its room",
        "spectral/methods/gram.py",
        "probes) <= 1\n",
        "probes) <= 10\n",
        "guards/test_triplets.py::test_a_gram_matrix_whose_sums_may_be_biased_is_compared_with_the_data",
    ),
    Fault(
        "left vectors in one pass go unchecked",
        "spectral/methods/gram.py",
        "accurate(triplets, tol).all() & (random_shift",
        "(random_shift",
        "guards/test_triplets.py::test_left_vectors_from_the_gram_matrix_are_checked",
    ),
    Fault(
        "every value is in reach of the polar steps",
        "spectral/methods/polar.py",
        "G - _LEAST**2 * identity",
        "G",
        "guards/test_triplets.py::test_the_polar_factor_of_a_value_too_small_for_the_steps",
    ),
    # Subspaces.
    Fault(
        "a quarter of the subspace iterations",
        "spectral/fronts/krylov.py",
        "(2 * math.log1p(eps))",
        "(8 * math.log1p(eps))",
        "guards/test_subspaces.py::test_the_default_steps_find_values_just_above_a_long_tail[subspace_iteration]",
    ),
    Fault(
        "a quarter of the Krylov iterations",
        "spectral/fronts/krylov.py",
        "(2 * growth)",
        "(8 * growth)",
        "guards/test_subspaces.py::test_the_default_steps_find_values_just_above_a_long_tail[block_krylov]",
    ),
    Fault(
        "two thirds of the Krylov iterations",
        "spectral/fronts/krylov.py",
        "(2 * growth)",
        "(3 * growth)",
        "guards/test_subspaces.py::test_the_default_steps_gain_what_the_proof_needs",
    ),
    Fault(
        "no orthogonalisation halfway through a subspace step",
        "spectral/fronts/krylov.py",
        "range_basis(A.rmatmat(Q))",
        "A.rmatmat(Q)",
        "guards/test_subspaces.py::test_a_matrix_whose_square_is_out_of_range[subspace_iteration]",
    ),
    Fault(
        "no orthogonalisation halfway through a Krylov step",
        "spectral/fronts/krylov.py",
        "B.rmatmat(range_basis(image))",
        "B.rmatmat(image)",
        "guards/test_subspaces.py::test_a_matrix_whose_square_is_out_of_range[block_krylov]",
    ),
    # Functions of a matrix.
    Fault(
        "solve_psd accepts 100 times tol",
        "functions/solve.py",
        "within = residuals <= ",
        "within = residuals <= 100 * ",
        "guards/test_functions.py::test_a_solve_that_rounding_keeps_above_tol_has_not_converged",
    ),
    Fault(
        "solve_psd accepts 10% by default",
        "functions/solve.py",
        "(1e-5, 1e-2)",
        "(1e-5, 1e-1)",
        "guards/test_functions.py::test_by_default_a_solve_accepts_no_more_than_one_percent",
    ),
    Fault(
        "solve_psd excuses running out of steps",
        "functions/solve.py",
        "jnp.where(found.finished, accepted, tol)",
        "accepted",
        "guards/test_functions.py::test_a_solve_that_ran_out_of_steps_is_not_excused_as_rounding",
    ),
    Fault(
        "conjugate gradients accept a negative curvature",
        "linalg/cg.py",
        "(curvature > min_curvature * epsilon(B) * last.p_squared)",
        "(curvature != 0)",
        "guards/test_functions.py::test_conjugate_gradients_notice_a_negative_eigenvalue",
    ),
    Fault(
        "rows may be 40% from Hermitian",
        "functions/probes.py",
        "allowed = 4e-3 *",
        "allowed = 4e-1 *",
        "guards/test_functions.py::test_a_matrix_that_is_two_percent_from_hermitian_is_refused",
    ),
    Fault(
        "entries may be 40% from Hermitian",
        "functions/probes.py",
        "4e-3**2",
        "4e-1**2",
        "guards/test_functions.py::test_a_matrix_that_is_two_percent_from_hermitian_is_refused",
    ),
    Fault(
        "an operator may be 10% from Hermitian",
        "functions/probes.py",
        "1e-3 * norm(image)",
        "1e-1 * norm(image)",
        "guards/test_functions.py::test_a_matrix_that_is_two_percent_from_hermitian_is_refused",
    ),
    Fault(
        "the plain standard error of few probes",
        "functions/probes.py",
        " * (1 + 3.4 / m + 7.5 / m**2)",
        "",
        "guards/test_functions.py::test_two_standard_errors_cover_the_most_skewed_probes",
    ),
    Fault(
        "no look between the Ritz values",
        "functions/krylov.py",
        "jnp.where(unseen <= noise, 0, unseen)",
        "0",
        "guards/test_functions.py::test_a_bump_between_the_ritz_values_is_not_missed",
    ),
    Fault(
        "a line is believed at once",
        "functions/krylov.py",
        "jnp.where(self.straight, _SHORT, least)",
        "jnp.where(self.straight, least, least)",
        "guards/test_functions.py::test_a_function_that_looks_like_a_line_is_not_believed_at_once",
    ),
    Fault(
        "apply_function accepts 100 times tol",
        "functions/apply.py",
        "(errors <= accepted)",
        "(errors <= 100 * accepted)",
        "guards/test_functions.py::test_a_function_of_a_matrix_that_rounding_spoils_has_not_converged",
    ),
    Fault(
        "a trace that was cut short has a finite error",
        "functions/trace.py",
        "sure | jnp.isnan(value)",
        "True",
        "guards/test_functions.py::test_a_trace_whose_steps_ran_out_has_no_finite_error",
    ),
    # Sizes.
    Fault(
        "the rank rule has no tail",
        "sizes/rules.py",
        " + math.sqrt(2 * math.log(2 / delta))",
        "",
        "guards/test_sizes.py::test_the_rules_cover_the_tail_of_a_single_direction",
    ),
    Fault(
        "half of TAIL",
        "sizes/rules.py",
        "TAIL = 1.2",
        "TAIL = 0.6",
        "guards/test_sizes.py::test_the_rules_cover_the_tail_of_a_single_direction",
    ),
    Fault(
        "two thirds of STABLE",
        "sizes/rules.py",
        "STABLE = 1.2",
        "STABLE = 0.8",
        "guards/test_sizes.py::test_the_rules_cover_the_edge_of_a_flat_spectrum",
    ),
    Fault(
        "two thirds of NUCLEAR",
        "sizes/rules.py",
        "NUCLEAR = 3.1",
        "NUCLEAR = 2.1",
        "guards/test_sizes.py::test_the_rules_cover_the_edge_of_a_flat_spectrum",
    ),
    Fault(
        "two thirds of EDGE",
        "sizes/rules.py",
        "EDGE = 1.25",
        "EDGE = 0.83",
        "guards/test_sizes.py::test_the_rules_cover_the_edge_of_a_flat_spectrum",
    ),
    Fault(
        "jl_size counts points, and not pairs",
        "sizes/jl.py",
        "math.log(n * (n - 1) // 2)",
        "math.log(n)",
        "guards/test_sizes.py::test_the_size_for_distances_covers_every_pair_on_both_sides",
    ),
    Fault(
        "jl_size counts one tail",
        "sizes/jl.py",
        " + math.log1p(math.exp(low - high))",
        "",
        "guards/test_sizes.py::test_the_size_for_distances_covers_every_pair_on_both_sides",
    ),
    Fault(
        "a quarter of the entries for sparse factors",
        "matmul/product.py",
        "/ 3) / eps))",
        "/ 3) / eps / 4))",
        "guards/test_sizes.py::test_the_sketch_of_sparse_factors_keeps_the_bound_on_coherent_data",
    ),
    Fault(
        "a product's measured error may be 1.8 eps",
        "matmul/product.py",
        "<= 0.9 * eps",
        "<= 1.8 * eps",
        "guards/test_sizes.py::test_a_product_whose_measured_error_may_exceed_eps_is_refused",
    ),
    Fault(
        "no margin for the measurement's own error",
        "matmul/product.py",
        "<= 0.9 * eps",
        "<= eps",
        "guards/test_sizes.py::test_a_product_whose_measured_error_may_exceed_eps_is_refused",
    ),
    Fault(
        "an embedding's measured distortion may be 1.1 eps",
        "embedding/embed.py",
        "error) <= eps)",
        "error) <= 1.1 * eps)",
        "guards/test_sizes.py::test_an_embedding_whose_measured_distortion_exceeds_eps_is_refused",
    ),
    # Estimates, ranks and semidefinite matrices.
    Fault(
        "leave-one-out samples count as independent",
        "estimators/trace.py",
        " * (1.5 + 6 / k + 40 / k**4)",
        "",
        "guards/test_estimates.py::test_two_standard_errors_cover_a_trace",
    ),
    Fault(
        "samples that leave out one direction are not correlated",
        "estimators/trace.py",
        " * _dependence(shared, k)",
        "",
        "guards/test_estimates.py::test_two_standard_errors_cover_a_trace",
    ),
    Fault(
        "samples that all miss a direction are trusted",
        "estimators/trace.py",
        "missed = 0.7 *",
        "missed = 0 *",
        "guards/test_estimates.py::test_two_standard_errors_cover_a_trace",
    ),
    Fault(
        "a trace's sample stands for one direction too many",
        "estimators/trace.py",
        "(n - 2 * k + 1)",
        "(n - 2 * k + 2)",
        "guards/test_estimates.py::test_two_standard_errors_cover_a_trace",
    ),
    Fault(
        "a diagonal's samples never agree by chance",
        "estimators/diagonal.py",
        "parts + left_out",
        "left_out",
        "guards/test_estimates.py::test_two_standard_errors_cover_a_diagonal",
    ),
    Fault(
        "a diagonal's samples leave out no common direction",
        "estimators/diagonal.py",
        "parts + left_out",
        "parts",
        "guards/test_estimates.py::test_two_standard_errors_cover_a_diagonal",
    ),
    Fault(
        "the nuclear norm accepts a spread of 10%",
        "norms.py",
        "_SPREAD = 0.01",
        "_SPREAD = 0.1",
        "guards/test_estimates.py::test_the_nuclear_norm_draws_probes_until_their_mean_is_sure",
    ),
    Fault(
        "probes bound the rest at two standard errors",
        "spectral/rank/growth.py",
        "_DEVIATIONS = 4",
        "_DEVIATIONS = 2",
        "guards/test_estimates.py::test_probes_bound_what_a_krylov_space_leaves",
    ),
    Fault(
        "a rank allows for no rounding",
        "spectral/rank/search.py",
        "tails + high + margin",
        "tails + high",
        "guards/test_estimates.py::test_a_rank_suffices_only_if_it_does_with_rounding_and_the_unseen_rest",
    ),
    Fault(
        "a rank may be 15% above the least",
        "spectral/rank/search.py",
        "<= 1.04 *",
        "<= 1.15 *",
        "guards/test_estimates.py::test_a_rank_is_accepted_only_within_five_percent_of_the_least",
    ),
    Fault(
        "nystrom ignores a negative value on its probes",
        "spectral/fronts/nystrom.py",
        " | (lowest < -slack)",
        "",
        "guards/test_estimates.py::test_nystrom_refuses_an_indefinite_matrix",
    ),
    Fault(
        "nystrom ignores its Rayleigh quotients",
        "spectral/fronts/nystrom.py",
        "(quotients < w - slack).any() | ",
        "",
        "guards/test_estimates.py::test_nystrom_refuses_an_indefinite_matrix",
    ),
    Fault(
        "pivoted_cholesky accepts a negative residual of 1%",
        "skeletons/cholesky.py",
        "< -1e-3 * whole",
        "< -1e-2 * whole",
        "guards/test_estimates.py::test_pivoted_cholesky_refuses_an_indefinite_matrix_with_a_positive_diagonal",
    ),
    # The checks of a result as it is returned.
    Fault(
        "lstsq does not check its x",
        "least_squares/solve.py",
        "    if not t:\n        converged &=",
        "    if False:\n        converged &=",
        "least_squares/test_check.py::test_a_solution_that_underflows_does_not_converge",
    ),
    Fault(
        "lstsq projects with no elimination",
        "least_squares/null_space.py",
        "_ALIKE = 8 ",
        "_ALIKE = 1e30 ",
        "least_squares/test_check.py::test_deficient_rank_with_columns_in_any_units[asarray]",
    ),
    Fault(
        "solve_psd overlooks underflow",
        "functions/solve.py",
        "(within & kept)",
        "within",
        "guards/test_returned.py::test_a_positive_definite_solution_that_underflows",
    ),
    Fault(
        "the direct SVD trusts an operator",
        "spectral/methods/direct.py",
        "epsilon(s) ** 0.5 * s[0]",
        "s[0]",
        "guards/test_returned.py::test_the_direct_svd_of_an_operator_with_a_wrong_adjoint",
    ),
    Fault(
        "the power method stops at 10 times the residual",
        "spectral/fronts/power.py",
        "> 0.1 * tol / m",
        "> tol / m",
        "guards/test_power.py::test_the_stated_chance_of_a_miss",
    ),
    Fault(
        "logdet keeps any preconditioner",
        "functions/shared.py",
        "excess < math.log(2)",
        "excess < np.inf",
        "functions/test_solve_arguments.py::test_logdet_takes_a_preconditioner_of_any_scale_and_drops_a_bad_one[asarray]",
    ),
    Fault(
        "hessian checks one pair of batches",
        "operators/curvature.py",
        "[1][1:].any()",
        "[1][1:2].any()",
        "operators/test_curvature.py::test_one_masked_example_anywhere_gets_a_warning",
    ),
]
