"""Run a solver in compiled pieces, and the caller's NumPy functions between them.

XLA may run a callback on a thread of its own. There `jax.enable_x64`, `np.errstate` and Ctrl-C do not reach,
an exception loses its type, and a function that uses JAX can deadlock. So the loops and branches that hold a
callback run in Python here, and everything between two callbacks is compiled.
"""

import contextvars
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxcg.core.struct import PyTree

Functions = Mapping[str, Callable[..., Any]]
_Step = Callable[..., Sequence[Any]]

_CALLBACKS = ("pure_callback", "debug_callback")
_PLANS_KEPT = 128

# Programs know the functions by name only, so that new ones compile nothing.
_functions: contextvars.ContextVar[Functions] = contextvars.ContextVar("functions")


def run(program: Callable[..., PyTree], functions: Functions, *args: PyTree) -> PyTree:
    """Return `program(*args)`. It is a module-level JAX function, which reaches `functions` through `ask`."""
    leaves, structure = jax.tree.flatten(args)
    plan, outputs = _planned(program, structure, tuple(map(jax.typeof, leaves)))
    token = _functions.set(functions)
    try:
        return outputs.unflatten(plan(*leaves))
    finally:
        _functions.reset(token)


def ask(name: str, like: PyTree, *args: jax.Array) -> PyTree:
    """Call the function `name` from a program. It must return NumPy arrays typed as `like` is."""
    types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    return jax.pure_callback(functools.partial(answer, name), types, *args)


def answer(name: str, *args: Any) -> Any:
    """Call the function `name` on the host, with copies that it may keep or overwrite."""
    return _functions.get()[name](*map(np.array, args))


@functools.lru_cache(_PLANS_KEPT)
def _planned(program: Callable[..., PyTree], structure: Any, types: tuple[Any, ...]) -> tuple[_Step, Any]:
    closed, outputs = jax.make_jaxpr(program, return_shape=True)(*structure.unflatten(map(_example, types)))
    return _plan(closed), jax.tree.structure(outputs)


def _example(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _calls_back(equation: JaxprEqn) -> bool:
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return equation.primitive.name in _CALLBACKS or any(map(_calls_back, inner))


def _plan(closed: ClosedJaxpr) -> _Step:
    """Return a function that evaluates `closed`."""
    jaxpr = closed.jaxpr
    steps: list[tuple[_Step, Sequence[Any], Sequence[Var]]] = []
    needed = _variables(jaxpr.outvars)
    # Backwards, to know which results are still needed.
    for on_host, group in itertools.groupby(reversed(jaxpr.eqns), _calls_back):
        for equations in [[e] for e in group] if on_host else [list(group)[::-1]]:
            defined = [var for e in equations for var in e.outvars]
            outputs = [var for var in defined if var in needed]
            if not (outputs or any(e.effects for e in equations)):
                continue
            used = _variables([atom for e in equations for atom in e.invars])
            needed |= used
            if on_host:
                steps.insert(0, (_interpreted(equations[0]), equations[0].invars, defined))
            else:
                local = set(defined)
                inputs = [var for var in used if var not in local]
                piece = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
                steps.insert(0, (_compiled(piece), inputs, outputs))

    def evaluate(*args: Any) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))
        read = lambda atom: _constant(atom) if type(atom) is Literal else values[atom]
        for step, operands, results in steps:
            values.update(zip(results, step(*map(read, operands)), strict=True))
        return list(map(read, jaxpr.outvars))

    return evaluate


def _constant(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _variables(atoms: Sequence[Any]) -> dict[Var, None]:
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


def _compiled(jaxpr: Jaxpr) -> _Step:
    # Ahead of time, or a loop's second trip would compile again for operands that lost their weak type.
    piece = jax.jit(lambda *args: jax.core.eval_jaxpr(jaxpr, (), *args))
    return piece.lower(*(_example(var.aval) for var in jaxpr.invars)).compile()


def _interpreted(equation: JaxprEqn) -> _Step:
    params = equation.params
    match equation.primitive.name:
        case "pure_callback" | "debug_callback":
            return lambda *args: params["callback"](*args) or ()
        case "while":
            split = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            return functools.partial(_while, _plan(params["cond_jaxpr"]), _plan(params["body_jaxpr"]), *split)
        case "cond":
            branches = list(map(_plan, params["branches"]))
            return lambda index, *args: branches[int(index)](*args)
        case "custom_vmap_call":
            return _plan(params["call"])
        case "jit":
            return _plan(params["jaxpr"])
        case name:
            raise NotImplementedError(f"A NumPy function cannot be called from within `{name}`.")


def _while(going: _Step, step: _Step, i: int, j: int, *args: Any) -> Sequence[Any]:
    state: Sequence[Any] = args[j:]
    while going(*args[:i], *state)[0]:
        state = step(*args[i:j], *state)
    return state
