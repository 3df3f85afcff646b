"""Traced programs that are equal when they compute the same function and the same derivatives."""

import hashlib
import re
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, subjaxprs

from jsketch.execution import rewriting
from jsketch.execution.rules import Rule

_ORDERS = 3  # a derivative rule calls its own function, so only this many are followed
_known: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


@jax.tree_util.register_static
class Program:
    """A jaxpr with no constants, as part of a pytree's structure."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr, self._identity = _fixed_jaxpr(jaxpr, 0)
        self._hash = hash(self._identity)

    @property
    def needs_reverse_mode(self) -> bool:
        """Whether the program may take a tangent through a `custom_vjp`, which JAX refuses."""
        return self.jaxpr.is_high or _uses(self.jaxpr, "custom_lin")

    @property
    def digest(self) -> str:
        """A hash of the jaxpr's text. Unlike the identity, it is valid in another process."""
        text = re.sub(r"0x[0-9a-f]+", "", str(self.jaxpr))
        return hashlib.sha256(text.encode()).hexdigest()

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        same_hash = isinstance(other, Program) and self._hash == other._hash
        return same_hash and self._identity == other._identity  # type: ignore[attr-defined]


def _uses(jaxpr: Jaxpr, primitive: str) -> bool:
    own = any(equation.primitive.name == primitive for equation in jaxpr.eqns)
    return own or any(_uses(inner, primitive) for inner in subjaxprs(jaxpr))


def _fixed_jaxpr(jaxpr: Any, order: int) -> tuple[Any, Hashable]:
    """Returns the jaxpr with its rules frozen, and its identity. It is a derivative of `order`."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers))

    inner = getattr(jaxpr, "jaxpr", jaxpr)
    arguments = tuple((name(x), x.aval) for x in (*inner.constvars, *inner.invars))
    fixed = [_fixed_equation(e, order) for e in inner.eqns]
    steps = tuple(
        (e.primitive, *map(name, (*e.invars, *e.outvars)), identity)
        for e, (_, identity) in zip(inner.eqns, fixed, strict=True)
    )
    identity = arguments, steps, *map(name, inner.outvars)
    return rewriting.with_equations(jaxpr, [e for e, _ in fixed]), identity


def _fixed_equation(equation: Any, order: int) -> tuple[Any, Hashable]:
    if rule := Rule.of(equation):
        return _fixed_rule(rule, order)
    params = rewriting.parameters(equation)
    fixed: dict[str, Any] = {name: _fixed(x, order) for name, x in params.items()}
    if "_prim" in params and "jaxpr" in params:  # which is a new object in each trace
        fixed["_prim"] = params["_prim"], type(params["_prim"])
    equation = rewriting.with_parameters(equation, {name: x for name, (x, _) in fixed.items()})
    return equation, tuple((name, identity) for name, (_, identity) in fixed.items())


def _fixed_rule(rule: Rule, order: int) -> tuple[Any, Hashable]:
    """Freezes a rule, and identifies it by its trace, since each trace makes a new rule object."""
    function, own = _fixed(rule.function, order)
    if order == _ORDERS:
        return rule.equation, (own, rule.place)
    unlike_any = rule.equation, object()
    if not (rule.is_pure or rule.can_be_fixed):
        return unlike_any
    try:
        traced = rule.traced()
    except Exception:  # a rule may refuse to run, as it does where no derivative exists
        return unlike_any
    if any(x.consts for x in traced):
        return unlike_any
    # All that a pure rule closes over shows in its first derivative.
    following = _ORDERS if rule.is_pure else order + 1
    traced, identities = zip(*(_fixed_jaxpr(x, following) for x in traced), strict=True)
    return rule.equation if rule.is_pure else rule.fixed(function, traced), (own, *identities)


def _fixed(x: Any, order: int) -> tuple[Any, Hashable]:
    """Freezes any parameter, and returns its identity too. An unhashable one equals no other."""
    if isinstance(x, tuple | list):
        fixed = [_fixed(part, order) for part in x]
        return rewriting.with_parts(x, [part for part, _ in fixed]), tuple(i for _, i in fixed)
    if hasattr(x, "eqns"):
        return _fixed_once(x, order)
    try:
        hash(x)
    except TypeError:
        return x, object()
    return x, x


def _fixed_once(jaxpr: Any, order: int) -> tuple[Any, Hashable]:
    """Caches `_fixed_jaxpr` for a jitted function. JAX rereads only its backward rules."""
    known = _known.setdefault(jaxpr, {"constants": object()})
    if order in known:
        fixed, identity = known[order]
        return jaxpr if fixed is None else fixed, identity
    fixed, identity = _fixed_jaxpr(jaxpr, order)
    identity = identity, known["constants"] if getattr(jaxpr, "consts", ()) else None
    if fixed is jaxpr or not _has_backward_rule(jaxpr):
        known[order] = None if fixed is jaxpr else fixed, identity  # which must not keep its key
    return fixed, identity


def _has_backward_rule(jaxpr: Any) -> bool:
    return any(
        "bwd" in params or any(_has_backward_rule(x) for x in leaves if hasattr(x, "eqns"))
        for params in map(rewriting.parameters, jaxpr.eqns)
        for leaves in [jax.tree.leaves(params)]
    )
