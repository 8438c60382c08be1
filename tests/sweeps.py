"""The tests that `make test` leaves to `make test-all`, to stay quick: compiling dominates its time.

Most repeat, for one more solver, input or example, a test that `make test` keeps for the main ones.
"""

import re

_MAIN = r"(cg|minimize-cg)\]"

_PATTERNS = [
    r"test_automatic_axes\[(?!cg\])",
    r"test_(explicit|manual)_axes\[(?!(minimize-)?cg\])",
    r"test_an_optax_transform_steps_as_on_one_device\[(?!nonlinear_cg)",
    rf"test_promises.py::test_(first_and_second|check_raises|a_watched_run|lanes_end)\w*\[(?!{_MAIN})",
    r"test_promises.py::test_(eager_calls|a_float32_solve)\w*\[(cg-|minimize-(?!cg))",
    r"test_sharded_pytrees\[(automatic|explicit)",
    r"test_learning.py::test_example\[(?!logistic)",
    r"test_solving.py::.*(gaussian_process|ridge_path)",
    r"test_the_code_on_a_page_runs\[docs/(newton|many-solves|watching|derivatives|operators|optax)",
    r"test_answers\[(?!by_jax)",
    r"test_maxiter_does_not_reach_the_derivative|test_the_third_derivative|test_two_processes",
    r"in_both_modes\[False|tracer_does_not_leak\[opaque|test_a_thousand_eager_solves\w+\[minimize",
    r"test_rosenbrock_from_any_start_at_any_scale\[(?!float32-cg|float64-trust-ncg)",
    r"test_newton_methods_leave_a_maximum\[(?!trust)",
    r"test_truncated_newton.py::.*[\[-]NewtonCG\]",
    r"test_solves_a_consistent_singular_system\[(?!multigrid|auto|ssor)",
    r"test_memory_at_ten_million_unknowns\[cg",
    r"test_promises.py::.*\[minimize-(bfgs|sr1|newton|steepest-descent|coordinate-descent)\]",
    r"contract/test_hard_\w+.py::\w+\[(?!(\w+-)?cg\])",
    r"test_properties.py::test_converged\w+\[(?!.*-cg\]|24-float32-(cg-jacobi|block_cg|multishift_cg))",
    r"test_properties.py::test_(a_minimiser|well_posed)\w+\[(?!3-complex64-(minimize-)?cg(-jacobi)?\])",
    r"test_minimize.py::.*\[.*variant-",
    r"test_(minimize|derivatives).py::test_(lanes_end|closed_over|complex_and_real)\w+\[(?!cg\])",
    r"test_hard_objectives\[(?!nonlinear_cg|CG)",
    r"test_nist\[(?!MGH09|Thurber|Nelson)",
    r"test_minimize.py::.*\[.*(sr1|coordinate-descent|steepest-descent|float32-(bfgs|newton)\])",
    r"test_promises.py::.*\[bounded-(?!default)|test_promises.py::test_(a_float32|eager_calls)\w*\[bounded",
    r"test_a_batch_of_bounded_linear_fits\[(?!cg-5|least_squares-5|trust-ncg-30)",
    r"test_bounds.py::test_(the_function_is|derivatives_follow|traced_bounds)\w+\[(?!cg\])|test_a_second_derivative_in",
    r"test_the_minimiser_and_the_value_are_scipys\[(?!soft_l1|huber)|test_with_bounds_and_a_derivative",
    r"test_residuals_of_zero|test_nists_certified_deviations\[(?!MGH09|Thurber|Nelson)|frozen_leaf\[True",
    r"test_models.py::.*(\[minimize\]|\[trust-ncg\])",
    r"test_modes.py::test_(derivatives|the_hessian|fits\[(?!by_(odeint|while_loop)-least_squares))",
    r"test_a_solver_exports_with_a_symbolic_size\[(?!(minimize-)?cg\])|test_an_exported_cgls",
    r"test_wrappers.py::.*\[(clipping|named_chain|conditionally|masked|partition|nonlinear_cg)",
    r"test_bounds_are_met_exactly\w+\[TNC|test_random_sequences_of_solves|test_the_code_on_a_page_runs\[docs/index",
    r"test_awkward_minima\[float64-(?!cg)|test_many_unknowns_with_a_preconditioner|test_six_parameters",
    r"test_closed_over_value_in_both_modes|test_the_derivatives_of_the_logdet_are_unbiased",
    r"test_manual_axes\[minimize|test_promises.py::test_(lanes_end|check_raises|a_watched_run)\w*\[minimize",
    r"test_the_code_on_a_page_runs\[docs/(minimisation|preconditioning|linear|migrating|fitting)",
    r"test_any_sparsity_pattern|test_the_logdet_lies_within|test_the_memory_of_a_gradient|test_rigid_motions",
    r"test_properties.py::test_(a_minimiser|well_posed)\w+\[.*minimize|test_a_closed_over_tracer_does_not_leak",
    r"test_awkward_minima\[float32-(?!cg)|test_rosenbrock_from_any_start_at_any_scale\[float64",
    r"test_truncated_newton.py::test_(the_rate|rosenbrock|float32)|test_a_null_space_that_moves",
    r"test_bounds.py::test_(a_batch\w+\[trust|traced_bounds)|test_many_unknowns_need_no|test_a_flax_model",
    r"test_frozen_entries_stay|test_a_solver_exports\w+\[minimize|test_minres.py::test_(a_complex|singular\w+\[float64)",
    r"scipys\[huber|test_what_the_data_do_not\w+\[float64|test_a_rule_of_the_callers_on|test_complex_unknown",
    r"test_a_parameter_that_moves_one_leaf|test_only_a_step_that_ends_inside|test_nist\[(MGH09|Thurber)",
    r"test_second_derivatives_of_x_value|test_gradient_and_hessian_in_complex|test_a_run_goes_on_from",
    r"test_about_twenty_iterations_on_any_grid\[(?!\(53|\(31)|test_other_stencils\[(?!flat)|is_no_stencil\[(mean|spectral)|test_islands",
    r"from_the_device\[(?!grid)|black_and_white_one\[(?!incomplete)|test_the_topology_is_drawn|examples.flow",
    r"multigrid_on_eight_devices.py::(?!test_refresh_gives|.*\[explicit)",
    r"test_scipys_tests_of_minimize|test_singular_minimum\[(?!\w+-cg\]|float32-trust)|test_singular_minimum\[.*newton",
    r"test_eager_calls_on_a_mixed\w+\[(block|multishift|conjugate|cgls|least)|no_float_passes\w+\[least",
    r"by_odeint|test_newton_methods_leave|test_saddles_and_maxima_are_left\[0.0|test_prefixes_masks",
    r"test_awkward_residuals\[outside|test_a_batch_of_bounded_linear_fits\[cg|test_ssor_takes_the_reference",
    r"test_exact_steps_give_linear_cg\[method([2-9]|1\d)|follow_the_formula_after_inexact_steps\[(?!dk|pr\+)",
    r"test_awkward_columns\w+\[(None-float64|jacobi)|test_noisy_fits\w+\[method|test_poor_starts",
    r"on_any_grid\[\(31|test_other_stencils|lower_for_accelerators\[(block|multishift|conjugate|minres)",
    r"test_restarts_come_when_due\[(?!powell)|test_results_have_scipys_fields\w+\[(Newton|trust)",
    r"test_awkward_minima\[float64|test_a_penalty_does_not_hide_the_interior\[<lambda>[12]|test_one_iteration_is",
    r"test_poor_scaling_stalls|test_coordinate_descent_is_gauss_seidel\[back|test_fletcher_reeves_jams",
]


def is_sweep(node_id):
    return any(re.search(pattern, node_id) for pattern in _PATTERNS)
