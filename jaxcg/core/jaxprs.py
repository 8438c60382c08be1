"""The only module that looks inside a jaxpr, whose form JAX is free to change.

`trace` splits a function into a `Program` and the arrays that it closes over. Two functions get the same
program, and so share compiled code, only if every part of both is understood and equal: JAX's own operations
and derivative rules, with parameters that are plain values. Anything else, and any surprise in reading a
jaxpr, gives a program that is compiled anew. So another JAX can make this slow, but not wrong.
"""

import contextlib
import enum
import io
import pickle
import pkgutil
import sys
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import numpy as np

# A number in one of these becomes an argument, so that `lambda v: A @ v + shift * v` does not recompile for
# each shift. Exponents, padding values and the like stay in the program: XLA specialises on them.
_ARITHMETIC = frozenset({"add", "sub", "mul", "div", "convert_element_type"})
# Each costs a transfer of some microseconds per call, and an unrolled loop may hold thousands.
_MOST_NUMBERS_AS_ARGUMENTS = 16

# Parameters that are immutable, compare by value and point to nothing else. The last three have no public
# name: an open sharding, the grouping of a scan's operands, and a symbolic size.
_PLAIN = (type(None), int, str, enum.Enum, np.dtype, jax.tree_util.PyTreeDef, jax.P, jax.sharding.Sharding)
_PLAIN_BY_NAME = ("Mesh", "AbstractMesh", "ShapedArray", "UnspecifiedValue", "FTTuple", "_DimExpr")


class Program:
    """A function of arrays that closes over none. It equals only itself."""

    def __init__(
        self, evaluate: Any, constants: Sequence[Any], inputs: Sequence[Any], reusable: bool
    ) -> None:
        """Trace `evaluate(constants, inputs)` with both as arguments: a jaxpr holds on to its constants."""
        self._closed = jax.make_jaxpr(evaluate)(list(constants), list(inputs))
        self._reusable = reusable and not self._closed.consts
        self.input_types, self.output_types = self._closed.in_avals, self._closed.out_avals

    def __call__(self, *operands: Any) -> Sequence[Any]:
        return jax.core.eval_jaxpr(_open(self._closed), self._closed.consts, *operands)

    @property
    def has_effects(self) -> bool:
        """Whether it does more than compute: calls the host, say, or uses the name of a mapped axis."""
        return bool(self._closed.effects)

    @property
    def operations(self) -> set[str]:
        """The names of its primitives, with those of nested functions."""
        return _operations(self._closed)

    def __deepcopy__(self, memo: Any) -> "Program":
        return self

    def __getstate__(self) -> bytes:
        _Pickler(stream := io.BytesIO()).dump(vars(self))
        if str(pickle.loads(stream.getvalue())["_closed"]) != str(self._closed):
            raise pickle.PicklingError(_NOT_PICKLED)
        return stream.getvalue()

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


def trace(fun: Callable[..., Sequence[Any]], examples: Sequence[Any], name: str) -> tuple[Program, list[Any]]:
    """Call `fun(*examples)` once. Return `program` and `constants` for `program(*constants, *examples)`."""
    closed = jax.make_jaxpr(fun)(*examples)
    try:
        return _shared_program(closed, examples)
    except _RefError:
        raise TypeError(
            f"`{name}` may read a `Ref` as `ref[...]`, outside its loops and branches, and may not write to "
            "one: a solver calls it at will. Read the `Ref` first, and use the array."
        ) from None
    except Exception:
        evaluate = lambda constants, inputs: jax.core.eval_jaxpr(_open(closed), constants, *inputs)
        return Program(evaluate, closed.consts, examples, reusable=False), list(closed.consts)


def _open(closed: Any) -> Any:
    """Return the jaxpr that has the equations. Before JAX 0.11, a closed jaxpr only wraps that one."""
    return closed if isinstance(closed, jax.extend.core.Jaxpr) else closed.jaxpr


def _operations(closed: Any) -> set[str]:
    names = set()
    for equation in _open(closed).eqns:
        nested = (p for p in jax.tree.leaves(equation.params) if hasattr(p, "eqns"))
        names |= {equation.primitive.name}.union(*map(_operations, nested))
    return names


def outside_any_trace() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which JAX computes at once, also while an outer `jit` is tracing."""
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()


# An entry lasts as long as an operator or compiled code uses it.
_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def _shared_program(closed: Any, examples: Sequence[Any]) -> tuple[Program, list[Any]]:
    listing = _Listing(closed, outermost=True)
    if not listing.understood:
        return Program(listing.evaluate, listing.constants, examples, reusable=False), listing.constants
    # A derivative rule is traced later, with the default dtypes of that moment.
    key = listing.key, jax.dtypes.canonicalize_dtype(float)
    if (program := _programs.get(key)) is None:
        program = _programs[key] = Program(listing.evaluate, listing.constants, examples, reusable=True)
    return program, listing.constants


class _RefError(Exception):
    """A `Ref` is used in a way that its present value cannot stand for."""


class _NotUnderstoodError(Exception):
    """Part of a jaxpr may depend on something that no key shows."""


class _Literal:
    """A number in a program. It may be a view of the caller's array, and equals nothing once that changes."""

    def __init__(self, literal: Any) -> None:
        self.value, self._key = literal.val, (literal.aval, np.asarray(literal.val).tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, _Literal) and self._key == other._key
        return same and all(np.asarray(a.value).tobytes() == self._key[1] for a in (self, other))  # type: ignore[attr-defined]


class _Name(NamedTuple):
    """Where a value comes from: `source` is "constant", "input" or the number of an equation."""

    source: str | int
    position: int


class _Listing:
    """The equations of a jaxpr with numbered values, and a `key` that determines them.

    Only the outermost jaxpr can have `constants`, since only it can be given further arguments.
    """

    def __init__(self, closed: Any, outermost: bool) -> None:
        self.constants: list[Any] = []
        self._equations: list[tuple[Any, tuple[Any, ...]]] = []
        self._keys: list[Hashable] = []
        self._outermost, self._numbers, self.understood = outermost, 0, True
        types = tuple(var.aval for var in _open(closed).invars)
        self._outputs = self._read(closed, [_Name("input", i) for i in range(len(types))])
        self.key = types, tuple(self._keys), self._outputs

    def evaluate(self, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        values: dict[str | int, Sequence[Any]] = {"constant": constants, "input": inputs}
        look_up = lambda a: a.value if isinstance(a, _Literal) else values[a.source][a.position]
        for number, (equation, operands) in enumerate(self._equations):
            primitive, origin = equation.primitive, equation.source_info
            place = jax.extend.source_info_util.user_context(origin.traceback, name_stack=origin.name_stack)
            with place, equation.ctx.manager:
                result = primitive.bind(*map(look_up, operands), **primitive.get_bind_params(equation.params))
            values[number] = result if primitive.multiple_results else [result]
        return list(map(look_up, self._outputs))

    def _read(self, closed: Any, inputs: Sequence[Any]) -> tuple[Any, ...]:
        jaxpr = _open(closed)
        constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        names = {var: self._constant(value, var.aval) for var, value in constants}
        names.update(zip(jaxpr.invars, inputs, strict=True))

        def name(atom: Any, in_arithmetic: bool = False) -> Any:
            return self._number(atom, in_arithmetic) if hasattr(atom, "val") else names[atom]

        for equation in jaxpr.eqns:
            operands = tuple(name(atom, equation.primitive.name in _ARITHMETIC) for atom in equation.invars)
            names.update(zip(equation.outvars, self._apply(equation, operands), strict=True))
        return tuple(map(name, jaxpr.outvars))

    def _apply(self, equation: Any, operands: tuple[Any, ...]) -> Sequence[Any]:
        reads = any(isinstance(a, jax.Ref) for a in operands)
        key = None if reads else _operation_key(equation)
        if key is None and self._outermost and _is_plain_jit(equation):
            # Its constants can become arguments if its equations stand in its place.
            return self._read(equation.params["jaxpr"], operands)
        if reads:
            return [self._contents(equation, *operands)]
        self.understood &= key is not None
        self._keys.append((key, operands))
        self._equations.append((equation, operands))
        return [_Name(len(self._equations) - 1, i) for i in range(len(equation.outvars))]

    def _contents(self, equation: Any, ref: Any, *indices: Any) -> _Name:
        """Read a `Ref` now. JAX cannot compile one inside a function with a derivative of its own."""
        if equation.primitive.name != "get" or not all(isinstance(a, _Literal) for a in indices):
            raise _RefError
        value = equation.primitive.bind(ref, *(a.value for a in indices), **equation.params)
        return self._constant(value, equation.outvars[0].aval)

    def _constant(self, value: Any, aval: Any) -> Any:
        if isinstance(value, jax.Ref) and self._outermost:
            return value
        self.understood &= self._outermost
        self.constants.append(value)
        self._keys.append(aval)
        return _Name("constant", len(self.constants) - 1)

    def _number(self, literal: Any, in_arithmetic: bool) -> _Name | _Literal:
        if literal.aval.shape:
            return self._constant(literal.val, literal.aval)
        room = self._outermost and self._numbers < _MOST_NUMBERS_AS_ARGUMENTS
        if not (room and in_arithmetic and jax.dtypes.issubdtype(literal.aval.dtype, np.inexact)):
            return _Literal(literal)
        self._numbers += 1
        return self._constant(np.array(literal.val, literal.aval.dtype), literal.aval)


def _is_plain_jit(equation: Any) -> bool:
    """Tell whether `equation` calls a jitted function, and asks for no sharding or layout."""
    if equation.primitive.name != "jit":
        return False
    demands = [equation.params[f"{way}_{kind}"] for way in ("in", "out") for kind in ("shardings", "layouts")]
    return all(d is None or type(d).__name__ == "UnspecifiedValue" for group in demands for d in group)


def _operation_key(equation: Any) -> Hashable | None:
    """Return what determines the operation and its derivatives, or None if that is not known."""
    parameters = dict(equation.params)
    with contextlib.suppress(_NotUnderstoodError):
        rule = _rule_key(parameters.pop("jvp_jaxpr_fun")) if "jvp_jaxpr_fun" in parameters else None
        return _builtin(equation.primitive), equation.ctx, rule, _value_key(tuple(parameters.items()))
    return None


# `jit` hands out the same inner jaxpr on every trace, and most of `jax.numpy` is jitted.
_inner_keys: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _value_key(value: Any) -> Hashable:
    kind: Any = type(value)
    if isinstance(value, _PLAIN) or (kind.__name__ in _PLAIN_BY_NAME and kind.__module__.startswith("jax")):
        return kind, value
    if kind.__name__ == "PRNGImpl":
        return _builtin(value)
    if isinstance(value, tuple | list | frozenset):
        return kind, *map(_value_key, value)
    if isinstance(value, float | complex | np.generic):
        return kind, np.asarray(value).tobytes()
    if not hasattr(value, "eqns"):
        raise _NotUnderstoodError
    if (key := _inner_keys.get(value)) is None:
        if not (listing := _Listing(value, outermost=False)).understood:
            raise _NotUnderstoodError
        key = _inner_keys[value] = listing.key
    return key


def _rule_key(wrapped: Any) -> Hashable:
    """Find the function that was given to `defjvp`, and its static arguments, in the closures round it."""
    static: list[Any] = []
    try:
        # Each transformation of a jaxpr adds a layer, which calls the next by one of these names.
        while (fun := getattr(wrapped, "f", wrapped)).__globals__["__name__"].startswith("jax."):
            layers = getattr(wrapped, "transforms", ())
            static += [a.val for t, args in layers if t.__name__ == "_prepend_static_args" for a in args[0]]
            cells = dict(zip(fun.__code__.co_freevars, fun.__closure__ or (), strict=True))
            if not (inner := [cells[name] for name in ("fn", "jvp", "jvp_jaxpr_fun") if name in cells]):
                break
            wrapped = inner[0].cell_contents
    except AttributeError:
        raise _NotUnderstoodError from None
    if len(_builtin(fun).nondiff_argnums) != len(static):
        raise _NotUnderstoodError
    return fun, _value_key(static)


_builtins: dict[int, Any] = {}


def _builtin(thing: Any) -> Any:
    """Return a primitive or a generator, or the owner of a rule, if a module of JAX's or ours defines it.

    Such a rule, like that of `jax.nn.relu`, reads nothing of the caller's, so its identity fixes every order.
    """
    if id(thing) not in _builtins:
        modules = [m for name, m in list(sys.modules.items()) if name.split(".")[0] in ("jax", "jaxcg")]
        for member in [member for module in modules for member in list(vars(module).values())]:
            if issubclass(kind := type(member), jax.extend.core.Primitive) or kind.__name__ == "PRNGImpl":
                _builtins[id(member)] = member, member
            elif kind is jax.custom_jvp:
                _builtins[id(member.jvp)] = member.jvp, member
    if id(thing) not in _builtins:
        raise _NotUnderstoodError
    return _builtins[id(thing)][1]


class _Pickler(pickle.Pickler):
    """Writes a jaxpr for the same version of JAX to read, with JAX's own parts by name."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self._rules: dict[int, Any] = {}

    def reducer_override(self, thing: Any) -> Any:
        kind = type(thing).__name__
        if kind == "JaxprEqn" and "jvp_jaxpr_fun" in thing.params:
            self._rules[id(thing.params["jvp_jaxpr_fun"])] = _rule_recipe(thing)
        if id(thing) in self._rules:
            return _traced_rule, self._rules[id(thing)]
        if kind == "Literal":
            return type(thing), (np.asarray(thing.val, thing.aval.dtype), thing.aval)
        if kind == "TypedNdArray":
            return np.array, (np.array(thing),)
        if kind == "JaxprEqnContext":
            # Its class hands out a shared instance, which unpickling would overwrite.
            names = [name for name in thing.__slots__ if name[0] != "_" and hasattr(thing, name)]
            return _built, (
                type(thing),
                {name: getattr(thing, name) for name in names},
            )
        if kind == "Traceback":
            return type(None), ()
        by_name = isinstance(thing, jax.extend.core.Primitive | jax.custom_jvp) or kind == "PRNGImpl"
        return (pkgutil.resolve_name, (_name_of(thing),)) if by_name else NotImplemented


_NOT_PICKLED = (
    "The operator's function has a part, such as a custom derivative, that cannot be pickled. Pickle the "
    "function and its arrays, and build the operator again."
)


def _built(kind: type, attributes: dict[str, Any]) -> Any:
    thing: Any = object.__new__(kind)
    for name, value in attributes.items():
        object.__setattr__(thing, name, value)
    return thing


def _name_of(thing: Any) -> str:
    for module_name, module in list(sys.modules.items()):
        for name, member in list(getattr(module, "__dict__", {}).items()):
            if member is thing:
                return f"{module_name}:{name}"
    raise pickle.PicklingError(_NOT_PICKLED)


def _rule_recipe(equation: Any) -> tuple[Any, ...]:
    """Return the `custom_jvp` of JAX's that `equation` calls, and the types to trace it again with."""
    with contextlib.suppress(_NotUnderstoodError, TypeError):
        owner = _builtin(_rule_key(equation.params["jvp_jaxpr_fun"])[0])  # type: ignore[index]
        types = [atom.aval for atom in equation.invars]
        if str(_traced_call(owner, types)["call_jaxpr"]) == str(equation.params["call_jaxpr"]):
            return owner, types
    raise pickle.PicklingError(_NOT_PICKLED)


def _traced_call(owner: Any, types: list[Any]) -> dict[str, Any]:
    return jax.make_jaxpr(owner)(*types).eqns[-1].params


def _traced_rule(owner: Any, types: list[Any]) -> Any:
    return _traced_call(owner, types)["jvp_jaxpr_fun"]
