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
]


def is_sweep(node_id):
    return any(re.search(pattern, node_id) for pattern in _PATTERNS)
