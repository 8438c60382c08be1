"""How often a solver with default options is right, and whether it says so truly.

    python -m benchmarks.optimisation.trust [--count 56] [--only SOLVER ...]
    [--families all|usual|tuned|held-out|hard] [--verbose]

`count` problems of each family run in float32 and in float64. See `docs/benchmarks/optimisation.md` for what
is right.
"""

import argparse
import collections
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse.linalg

import jaxcg
from benchmarks.optimisation.trust_problems import (
    HARD_FITS,
    OBJECTIVES,
    SIZE,
    SPREADS,
    SYSTEMS,
    SoftL1,
    units,
)

STANDARD_ERRORS, RELATIVE_ERROR, DERIVATIVE_ERROR = 0.1, 0.01, 0.05
OUTCOMES = "solved", "false success", "false failure", "other minimum", "true failure"
DERIVATIVES = "wrong derivative", "NaN derivative"


def outcome(right, converged):
    return OUTCOMES[(0 if right else 1) if converged else (2 if right else 4)]


def judged_derivative(found, exact, scale):
    if not np.isfinite(found).all():
        return [DERIVATIVES[1]]
    return [DERIVATIVES[0]] * bool(np.any(np.abs(found - exact) > DERIVATIVE_ERROR * scale))


# Each minimiser maps `fun` or `residual`, a start and the arguments to `x` and whether it claims success.


def ours(method):
    def solve(fun, residual, x0, args):
        x, info = (
            jaxcg.least_squares(residual, x0, args)
            if method is None
            else jaxcg.minimize(fun, x0, args, method=method)
        )
        return x, info.converged

    return solve


def with_bounds(method):
    """A further term presses the first unknown against a bound at its optimum, which so stays the optimum."""

    def solve(fun, residual, x0, args):
        args, (optimum, error) = (args[0], *args[2:]), args[1]
        pull = lambda x: (x[0] - optimum) / error + 1
        pulled = lambda x, *args: fun(x, *args) + pull(x) ** 2 / 2
        bounds = jnp.full_like(x0, -jnp.inf).at[0].set(optimum), None
        if method is None:
            x, info = jaxcg.least_squares(
                lambda x, *args: (residual(x, *args), pull(x)), x0, args, bounds=bounds
            )
        else:
            x, info = jaxcg.minimize(pulled, x0, args, method=method, bounds=bounds)
        return x, info.converged

    return solve


def with_soft_l1(fun, residual, x0, args):
    x, info = jaxcg.least_squares(residual, x0, args, loss="soft_l1", f_scale=args[1])
    return x, info.converged


def with_jax_scipy(fun, residual, x0, args):
    from jax.scipy.optimize import minimize

    result = minimize(fun, x0, args, method="BFGS")
    return result.x, result.success


def with_optimistix(fits):
    """It has no default tolerances."""

    def solve(fun, residual, x0, args):
        import optimistix as optx

        tolerance = float(jnp.finfo(x0.dtype).eps) ** 0.5
        run, solver, f = (
            (optx.least_squares, optx.LevenbergMarquardt, residual)
            if fits
            else (optx.minimise, optx.BFGS, fun)
        )
        found = run(
            lambda x, args: f(x, *args), solver(tolerance, tolerance), x0, args, max_steps=1000, throw=False
        )
        return found.value, found.result == optx.RESULTS.successful

    return solve


def with_optax(fun, residual, x0, args):
    """It has no test of its own, so this is SciPy's."""
    import optax

    opt, loss = optax.lbfgs(), lambda x: fun(x, *args)
    small = lambda state: (
        (optax.tree.get(state, "count") > 0) & (jnp.abs(optax.tree.get(state, "grad")).max() <= 1e-5)
    )

    def step(carry):
        value, grad = optax.value_and_grad_from_state(loss)(carry[0], state=carry[1])
        updates, state = opt.update(grad, carry[1], carry[0], value=value, grad=grad, value_fn=loss)
        return carry[0] + updates, state

    x, state = jax.lax.while_loop(
        lambda c: ~small(c[1]) & (optax.tree.get(c[1], "count") < 1000), step, (x0, opt.init(x0))
    )
    return x, small(state)


def with_scipy(fits, fun, residual):
    both, f, jacobian = jax.jit(jax.value_and_grad(fun)), jax.jit(residual), jax.jit(jax.jacfwd(residual))
    on_host = lambda g, dtype: (
        lambda x, *args: jax.tree.map(lambda a: np.array(a, float), g(x.astype(dtype), *args))
    )

    def solve(x0, args):
        start, wrap = x0.astype(float), functools.partial(on_host, dtype=x0.dtype)
        with warnings.catch_warnings(action="ignore"):
            try:
                if fits:
                    found = scipy.optimize.least_squares(wrap(f), start, wrap(jacobian), args=args)
                else:
                    found = scipy.optimize.minimize(wrap(both), start, args, jac=True)
            except (ValueError, np.linalg.LinAlgError):
                return x0, False, None
        return found.x, found.success, None

    return solve


METHODS = "cg", "lbfgs", "newton-cg", "trust-ncg", "bfgs", "sr1", "newton"
MINIMISERS = {f"minimize {name}": ours(name) for name in METHODS} | {
    "SciPy BFGS": False,
    "jax.scipy BFGS": with_jax_scipy,
    "Optimistix BFGS": with_optimistix(False),
    "Optax L-BFGS": with_optax,
}
FITTERS = {"least_squares": ours(None), "SciPy least_squares": True, "Optimistix LM": with_optimistix(True)}
BOUNDED = {f"minimize {name}, bounds": with_bounds(name) for name in ("cg", "trust-ncg")}
BOUNDED["least_squares, bounds"] = with_bounds(None)
ROBUST = {"least_squares, soft_l1": with_soft_l1}
# The derivative of a minimiser does not depend on the method.
DIFFERENTIATED = "minimize cg", "least_squares", *ROBUST


def scaled_data(data, t):
    """The derivative is taken along a change of the last array of data."""
    return (*data[:-1], data[-1] * (1 + t * jnp.cos(jnp.arange(data[-1].size, dtype=data[-1].dtype))))


def minimiser(name, family):
    """Return a function of the start and `(unit, *data)`, giving `x`, success, and a derivative or None."""
    fun = lambda x, unit, *data: family.value(x * unit, *data)
    residual = lambda x, unit, *data: family.residual(x * unit, *data)
    if isinstance(solve := (MINIMISERS | FITTERS | BOUNDED | ROBUST)[name], bool):
        return with_scipy(solve, fun, residual)
    if name not in DIFFERENTIATED:
        return jax.jit(lambda x0, args: (*solve(fun, residual, x0, args), None))

    def differentiated(x0, args):
        def compared(t):
            x, converged = solve(fun, residual, x0, (args[0], *scaled_data(args[1:], t)))
            return (family.invariants or (lambda p: p))(x * args[0]), (x, converged)

        _, slope, found = jax.jvp(
            compared, (jnp.zeros((), x0.dtype),), (jnp.ones((), x0.dtype),), has_aux=True
        )
        return *found, slope

    return jax.jit(differentiated)


class Reference:
    """Newton's method in float64, with a dense Hessian."""

    def __init__(self, family):
        self.family, self.compared = family, family.invariants or (lambda p: p)
        value = lambda p, t, data: family.value(p, *scaled_data(data, t))
        parts = value, jax.grad(value), jax.hessian(value), jax.jacfwd(jax.grad(value), 1)
        self.parts = jax.jit(
            lambda p, data: (
                [f(p, 0.0, data) for f in parts] + [self.compared(p), jax.jacfwd(self.compared)(p)]
            )
        )

    def near(self, p, data):
        """Return what is compared at the minimum near `p`, its tolerance and its derivative; or None."""
        data = self.family.milder(*data) if self.family.milder else data
        with jax.enable_x64(True), np.errstate(all="ignore"):
            for _ in range(60):
                value, grad, H, shift, compared, J = map(np.asarray, self.parts(p, data))
                if not (np.isfinite(H).all() and np.isfinite(grad).all()):
                    return None
                d = np.sqrt(np.abs(H.diagonal()) + 1e-300)
                values, vectors = np.linalg.eigh(H / d[:, None] / d)
                kept = np.argsort(np.abs(values))[6 * bool(self.family.invariants) :]
                inverse = (vectors[:, kept] / np.abs(values[kept])) @ vectors[:, kept].T / d[:, None] / d
                step, variance = (
                    -inverse @ grad,
                    2 * value / (len(data[-1]) - len(p)) if self.family.residual else 1,
                )
                if -grad @ step <= 1e-14 * variance:
                    errors = STANDARD_ERRORS * np.sqrt(variance * inverse.diagonal())
                    tolerance = RELATIVE_ERROR * compared.max() if self.family.invariants else errors
                    return (compared, tolerance, -J @ inverse @ shift) if values[kept].min() > 0 else None
                p = next(
                    (
                        p + t * step
                        for t in 0.5 ** np.arange(40)
                        if self.parts(p + t * step, data)[0] <= value + 1e-12 * abs(value)
                    ),
                    p,
                )
        return None

    def is_right(self, p, exact):
        with jax.enable_x64(True):
            return exact is not None and bool(np.all(np.abs(self.compared(p) - exact[0]) <= exact[1]))


def applies(name, family):
    if name in ROBUST:
        return isinstance(family, SoftL1)
    if isinstance(family, SoftL1):
        return name in MINIMISERS
    if name in BOUNDED and family.invariants:
        return False
    fits = name in FITTERS or name == "least_squares, bounds"
    return bool(family.residual) if fits else name in MINIMISERS or name in BOUNDED


def minimisations(families, solvers, count, dtypes):
    """Yield the solver, a description of the problem, and the outcomes."""
    for title, family in families.items():
        reference, problems = Reference(family), []
        for seed in range(count):
            with jax.enable_x64(True):
                data, near, start = family.draw(rng := np.random.default_rng(seed))
            problems.append(
                (seed, data, start, units(rng, len(start), SPREADS[seed % 4]), reference.near(near, data))
            )
        for name in [name for name in solvers if applies(name, family)]:
            for dtype in dtypes:
                solve = minimiser(name, family)
                for seed, data, start, unit, exact in problems:
                    if name in BOUNDED:
                        if exact is None:
                            continue
                        data = np.array([exact[0][0], exact[1][0] / STANDARD_ERRORS]) / unit[0], *data
                    with jax.enable_x64(dtype == np.float64):
                        x, converged, slope = solve(
                            (start / unit).astype(dtype), tuple(a.astype(dtype) for a in (unit, *data))
                        )
                    found = [outcome(reference.is_right(p := np.asarray(x, float) * unit, exact), converged)]
                    if found == ["false success"] and reference.is_right(
                        p, reference.near(p, data[name in BOUNDED :])
                    ):
                        found = ["other minimum"]
                    if found == ["solved"] and slope is not None:
                        # An entry counts against itself, or against the change that would matter in it.
                        scale = np.abs(exact[2]) + exact[1] * np.max(np.abs(exact[2]) / exact[1])
                        found += judged_derivative(np.asarray(slope, float), exact[2], scale)
                    yield name, f"{title}, {np.dtype(dtype)}, seed {seed}", found
        jax.clear_caches()


def first_system(solve):
    return lambda A, b: ((found := solve(A, b))[0].reshape(SIZE), jnp.all(found[1].converged))


LINEAR = {
    "cg": first_system(jaxcg.cg),
    "cg, function": first_system(lambda A, b: jaxcg.cg(lambda v: A @ v, b)),
    "cg, jacobi": first_system(lambda A, b: jaxcg.cg(A, b, M="jacobi")),
    "block_cg": first_system(lambda A, b: jaxcg.block_cg(A, b[:, None])),
    "multishift_cg": first_system(lambda A, b: jaxcg.multishift_cg(A, b, [0.0])),
    "minres": first_system(jaxcg.minres),
    "steihaug_cg": first_system(lambda A, b: jaxcg.steihaug_cg(A, -b, jnp.inf)),
    "jax.scipy cg": lambda A, b: ((x := jax.scipy.sparse.linalg.cg(A, b)[0]), jnp.isfinite(x).all()),
    "SciPy cg": None,
}


def linear_solver(name):
    """Return a function of `A`, `b` and `w`, giving `x`, success, and the gradient of `⟨w, x⟩` in `b`."""

    def with_gradient(A, b, w):
        x, pull_back, converged = jax.vjp(functools.partial(LINEAR[name], A), b, has_aux=True)
        return x, converged, pull_back(w)[0]

    def on_host(A, b, w):
        with np.errstate(all="ignore"):
            x, failed = scipy.sparse.linalg.cg(A, b)
        return x, not failed, None

    return on_host if LINEAR[name] is None else jax.jit(with_gradient)


def linear_solves(families, solvers, count, dtypes):
    solves = {name: linear_solver(name) for name in solvers if name in LINEAR}
    for title, family in families.items():
        for seed in range(count if solves else 0):
            A, b = family.draw(rng := np.random.default_rng(seed))
            # The entries of the matrix then span twice the decades of the unknowns.
            unit, d = units(rng, SIZE, SPREADS[seed % 4] / 2), np.sqrt(np.maximum(A.diagonal(), 1))
            inverse = np.linalg.pinv(A / d[:, None] / d, 1e-12) / d[:, None] / d
            null = scipy.linalg.null_space(A / d[:, None] / d, 1e-12) / d[:, None]
            seen = lambda v, null=null: v - null @ np.linalg.lstsq(null, v)[0] if np.isfinite(v).all() else v
            w = A @ rng.integers(-9, 10, SIZE) if null.size else rng.standard_normal(SIZE)
            exact, gradient = seen(inverse @ b), seen(inverse.T @ w)
            for dtype in dtypes:
                given = [a.astype(dtype) for a in (A * unit[:, None] * unit, b * unit, w * unit)]
                for name, solve in solves.items():
                    with jax.enable_x64(dtype == np.float64):
                        x, converged, slope = solve(*given)
                    error = np.abs(seen(np.asarray(x, float) * unit) - exact).max()
                    found = [outcome(error <= RELATIVE_ERROR * np.abs(exact).max(), converged)]
                    if found == ["solved"] and slope is not None:
                        found += judged_derivative(
                            seen(np.asarray(slope, float) * unit), gradient, np.abs(gradient).max()
                        )
                    yield name, f"{title}, {np.dtype(dtype)}, seed {seed}", found


def sweep(names, solvers, count, dtypes=(np.float32, np.float64)):
    """Yield the solver, the problem and its outcomes, for the families of these names."""
    for run, families in (linear_solves, SYSTEMS), (minimisations, OBJECTIVES | HARD_FITS):
        yield from run({name: families[name] for name in families if name in names}, solvers, count, dtypes)
    if any(name in ROBUST for name in solvers):
        fits = {
            name: SoftL1.of(family)
            for name, family in OBJECTIVES.items()
            if name in names and family.residual
        }
        yield from minimisations(fits, [name for name in solvers if name in ROBUST], count, dtypes)


def tally(names, solvers, count, verbose):
    tallies = {name: collections.Counter() for name in solvers}
    for solver, problem, found in sweep(names, tallies, count):
        tallies[solver].update(["problems", *found])
        if verbose and found != ["solved"]:
            print(f"{solver}: {problem}: {', '.join(found)}", flush=True)
    return tallies


def share(found):
    return f"{found['solved'] / found['problems']:.1%}" if found else ""


def faults(name, found):
    differentiated = LINEAR.get(name) is not None or name in DIFFERENTIATED
    derivatives = " / ".join(str(found[fault]) for fault in DERIVATIVES) * differentiated
    return [*(found[fault] for fault in OUTCOMES[1:4]), derivatives]


FAULTS = [*map(str.capitalize, OUTCOMES[1:4]), "Derivative wrong / NaN"]
ON_HARD_FITS = "least_squares", "least_squares, soft_l1", "minimize cg", "SciPy least_squares"


def usual_rows(solvers, count, families, verbose):
    named = lambda held_out: [
        name for name, family in (SYSTEMS | OBJECTIVES).items() if family.held_out == held_out
    ]
    tuned = tally(named(False), solvers, 0 if families == "held-out" else count, verbose)
    held_out = tally(named(True), solvers, 0 if families == "tuned" else count, verbose)
    for name in solvers:
        both = tuned[name] + held_out[name]
        yield [name, both["problems"], share(both), share(held_out[name]), *faults(name, both)]


def hard_rows(solvers, count, verbose):
    for family in HARD_FITS:
        for name, found in tally([family], solvers, count, verbose).items():
            if found:
                yield [family, name, share(found), *faults(name, found)]


def main(count, only, families, verbose):
    from benchmarks.harness import report

    # A part of a table gets a title of its own, so that the manual never takes it for the whole.
    part = "" if only is None and families in ("all", "usual", "hard") else ", in part"
    if families != "hard":
        rows = usual_rows(
            only or [*LINEAR, *MINIMISERS, *FITTERS, *BOUNDED, *ROBUST], count, families, verbose
        )
        report(f"Trust{part}", ["Solver", "Problems", "Solved", "Held out", *FAULTS], list(rows))
    if families in ("all", "hard"):
        rows = hard_rows(only or ON_HARD_FITS, count, verbose)
        report(f"Hard fits{part}", ["Family", "Solver", "Solved", *FAULTS], list(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=56)
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--families", choices=["all", "usual", "tuned", "held-out", "hard"], default="all")
    parser.add_argument("--verbose", action="store_true")
    main(**vars(parser.parse_args()))
