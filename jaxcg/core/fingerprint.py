"""A hashable key that is equal for two jaxprs only if they compute, and differentiate, alike."""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# Custom derivative rules may call themselves, so they are compared up to this order only.
_RULE_DEPTH = 3
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")

# `jit` hands out the same inner jaxpr on every trace, and most of `jax.numpy` is jitted.
_known: weakref.WeakKeyDictionary[Jaxpr, dict[int, Hashable]] = weakref.WeakKeyDictionary()


class _Identity:
    """Compares by identity, and keeps the object alive so that its `id` is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def fingerprint(jaxpr: Jaxpr, depth: int = _RULE_DEPTH) -> Hashable:
    """Return the key of `jaxpr`. The values of its constant variables are no part of it."""
    numbers: dict[Var, int] = {}

    def define(var: Var) -> Hashable:
        numbers[var] = len(numbers)
        return var.aval

    def use(atom: Var | Literal) -> Hashable:
        return (atom.aval, _value_key(atom.val, depth)) if isinstance(atom, Literal) else numbers[atom]

    inputs = tuple(map(define, jaxpr.constvars)), tuple(map(define, jaxpr.invars))
    equations = tuple(
        (e.primitive, e.ctx, _params_key(e, depth), tuple(map(use, e.invars)), tuple(map(define, e.outvars)))
        for e in jaxpr.eqns
    )
    return inputs, equations, tuple(map(use, jaxpr.outvars))


def _params_key(equation: JaxprEqn, depth: int) -> Hashable:
    if equation.primitive.name in _CUSTOM_RULES:
        return _value_key(equation.params["call_jaxpr"], depth), depth and _rule_key(equation, depth - 1)
    return tuple((name, _value_key(value, depth)) for name, value in equation.params.items())


def _rule_key(equation: JaxprEqn, depth: int) -> Hashable:
    """Key a custom rule on the program that it produces: the rule is a new closure on every trace."""

    def call(*operands: Any) -> Any:
        return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))

    def pull_back(constants: list[Any], operands: list[Any]) -> Any:
        inexact = lambda *xs: [y for y in call(*constants, *xs) if jax.dtypes.issubdtype(y.dtype, np.inexact)]
        outputs, vjp = jax.vjp(inexact, *operands)
        return outputs, vjp(outputs)

    avals, split = [atom.aval for atom in equation.invars], equation.params["num_consts"]
    try:
        with equation.ctx.manager:
            return _value_key(jax.make_jaxpr(pull_back)(avals[:split], avals[split:]), depth)
    except Exception:
        # The rule is the user's code and may refuse this order. Below the first, that is a property of the
        # program like any other; a rule about which nothing is known must never pass for another.
        return None if depth < _RULE_DEPTH - 1 else _Identity(equation.params)


def _value_key(value: Any, depth: int) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _value_key(value.jaxpr, depth), _value_key(value.consts, depth)
    if isinstance(value, Jaxpr):
        keys = _known.setdefault(value, {})
        if depth not in keys:
            keys[depth] = fingerprint(value, depth)
        return keys[depth]
    if isinstance(value, tuple | list):
        return tuple(_value_key(item, depth) for item in value)
    if isinstance(value, jax.Array):
        return _Identity(value)
    if isinstance(value, float | complex) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value
