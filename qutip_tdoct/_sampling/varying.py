"""Kets and operators that depend on time, in any form that ``sesolve`` takes.

`read_varying` brings each form into one, a `Varying`, which can be sampled on any times:

    A(t) = sum_k signal_k(t) A_k + sum_m function_m(t) + the terms that take optimised names

Lists are read here and not by QobjEvo, which merges terms that are nearly equal and drops small
ones.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qutip import Coefficient, Qobj, QobjEvo
from qutip.core import data as layer

from .._grid.data import embedding_of, embeddings_of
from .._grid.gaussian import MovingGaussian, as_gaussian
from .._grid.mesh import Embedding, common_embedding
from .._utils import Args, Array, QobjEvoLike, describe, qobjs, side_by_side, squeeze_rows, validate
from .._utils.functions import Unknown, UserFunction, Values, call, qobj_at, used
from .._utils.qutip_private import Element, dims_of, is_feedback, terms_of
from .._utils.signals import Signal, SignalCoefficient, with_args
from .._utils.validate import Undefined, midpoints
from .named_terms import CoefficientTerm, FunctionTerm, NamedOperand, NamedTerm, quick_potential
from .sampled import Sampled, plus_function, same_dims

INTERACTION = "For a condensate, use grid.interaction(g)."


@dataclass(frozen=True)
class Varying:
    """A ket or an operator as a function of time. Errors call it `name`."""

    name: str
    terms: list[tuple[Qobj, Signal]]
    functions: list[UserFunction]  # Each is ``f(t, **names) -> Qobj``, with its args bound.
    zero: Qobj  # Has the type and the dims of the whole.
    embeddings: frozenset[Embedding]  # The grids that it is made from,
    embedding: Embedding | None  # and the one on which it is T(k) + V(x).
    named: Sequence[NamedTerm] = ()  # The further terms, which take optimised names.

    @property
    def gaussians(self) -> list[MovingGaussian | None]:
        """For each of the `functions`, the moving Gaussian that it is, or None."""
        return [as_gaussian(one.function) for one in self.functions]

    @property
    def is_constant(self) -> bool:
        """Whether it is the same at all times, apart from any `named` terms."""
        return not self.functions and all(signal.is_constant for _, signal in self.terms)

    def sample(self, times: Array, near: Args | None = None, *, gaussians: bool = False) -> Sampled:
        """Evaluate it at `times`. Moving Gaussians are kept as such if `gaussians`.

        The `named` terms count only if `near` gives their names values. The result then has them
        at those values, and its attribute `named` gives the whole for any others.
        """
        columns = [np.zeros((1, 0), complex)]
        for _, signal in self.terms:
            values = signal(times[:1] if signal.is_constant else times)[:, None]
            columns.append(values if signal.is_constant else squeeze_rows(values))
        parts = [part for part, _ in self.terms]
        out = Sampled(parts, side_by_side(*columns), self.zero, self.embedding)
        for function, gaussian in zip(self.functions, self.gaussians, strict=True):
            if gaussians and gaussian:
                out = replace(out, gaussians=[*out.gaussians, gaussian.sample(times)])
            else:
                out = plus_function(out, function, self.name, times)
        if not (near and self.named):
            return out
        named = NamedOperand(out, self.named, times)
        fields = {name: np.full(len(times), x) for name, x in near.items() if not np.ndim(x)}
        return replace(named(Values(fields, near)), named=named)

    def with_names_apart(
        self, names: Collection[str], tlist: Array, args: Args, whole: bool = False
    ) -> "Varying":
        """Return it with the terms that take any of the optimised `names` moved into `named`.

        In `args`, with which it was read, those names have values near their guesses. If it counts
        as a `whole`, as a collapse operator does, one such term takes all others along.
        """
        if not names:
            return self
        times = midpoints(tlist)
        terms = [(term, frozenset(term[1].names_used(names, times))) for term in self.terms]
        functions = [
            (f, frozenset(n for n in names if _takes(f, n, times, args))) for f in self.functions
        ]
        every, named = whole and any(own for _, own in [*terms, *functions]), list[NamedTerm]()
        for (op, signal), own in terms:
            if own or every:
                size, function = qobjs.largest(op), signal.held.live(own)
                named.append(CoefficientTerm(signal.name, own, function, op / (size or 1), size))
        for f, own in functions:
            if own or every:
                like, quick = qobj_at(f, self.name, tlist[0]), quick_potential(f, own)
                named.append(FunctionTerm(self.name, own, f.live(own, False), like, quick))
        rest: list[Any] = [
            [one for one, own in pairs if not (own or every)] for pairs in (terms, functions)
        ]
        return replace(self, terms=rest[0], functions=rest[1], named=named)


def read_varying(value: QobjEvoLike, name: str, tlist: Array, args: Args) -> Varying:
    """Check the argument `value` and return it as a `Varying`, with copies of its Qobj.

    `args` are bound to its functions and strings. Arrays of coefficients belong to `tlist`.
    """
    terms: list[tuple[Qobj, Signal]] = []
    functions: list[UserFunction] = []
    for item in _flattened(value, name, tlist, args):
        if isinstance(item, tuple):
            label = f"The coefficient of term {len(terms)} of {name}"
            signal = Signal(item[1], label, tlist, spline=True).of_problem(args)
            terms.append((qobjs.finite(item[0], name).copy(), signal))
        else:
            functions.append(UserFunction(item, name))
    examples = [part for part, _ in terms] + [qobj_at(f, name, tlist[0]) for f in functions]
    if not examples:
        raise ValueError(f"{name} must have at least one term, but is {value!r}.")
    zero = Qobj(layer.csr.zeros(*examples[0].shape), dims=dims_of(examples[0]), dtype="csr")
    data = [same_dims(zero, one, name).data for one in examples]
    embedding = common_embedding(*map(embedding_of, data), what=f"The terms of {name}")
    return Varying(name, terms, functions, zero, embeddings_of(*data), embedding)


def read_with_names(
    read: Callable[[Args], Varying], args: Args, near: Args, tlist: Array
) -> Varying:
    """Return ``read(args)`` for a target or an e_op, with the terms that take names set apart.

    `near` has the optimised names, with values near their guesses. Most targets take none of them,
    and sampling once with `Unknown` values tells that sooner than trying each term does.
    """
    if not near:
        return read(args)
    unknown = {name: Unknown(name) for name in near}
    with contextlib.suppress(Undefined, TypeError):  # What is wrong anyway shows below.
        (source := read(args | unknown)).sample(tlist, gaussians=True)
        if not any(one.was_used for one in unknown.values()):
            return source
    return read(args | near).with_names_apart(near, tlist, args | near)


def _flattened(value: Any, name: str, tlist: Array, args: Args) -> Iterator[Any]:
    """Yield each term of nested lists and QobjEvo, as (Qobj, coefficient) or as a function of t."""
    is_pair = _is_pair(value, name, tlist[0], args)
    if is_pair and isinstance(value[0], QobjEvo):
        signal = Signal(value[1], f"The coefficient of a QobjEvo in {name}", tlist, spline=True)
        yield from _flattened(value[0] * SignalCoefficient(signal.bind(args)), name, tlist, args)
    elif isinstance(value, Qobj) or is_pair:
        yield (value, 1) if isinstance(value, Qobj) else tuple(value)
    elif isinstance(value, QobjEvo):
        if is_feedback(value):
            raise ValueError(
                f"{name} must not depend on the state, but has feedback. {INTERACTION}"
            )
        for term in terms_of(value, args):
            yield from _flattened(term, name, tlist, args)
    elif validate.is_listed(value):
        kets = [item for item in value if isinstance(item, Qobj) and item.isket]
        if len(kets) > 2 and len(kets) in (len(tlist), len(tlist) - 1):
            raise TypeError(
                f"{name} is a list of {len(kets)} kets, which QuTiP's list format "
                "would add up. For one ket at each time, pass a function of t."
            )
        for item in value:
            yield from _flattened(item, name, tlist, args)
    elif callable(value):
        yield value if isinstance(value, Element) else with_args(value, args)
    else:
        raise TypeError(
            f"{name} must be a Qobj, a QobjEvo, a list in QuTiP's format or a "
            f"function of t, but is or holds {describe(value)}."
        )


def _is_pair(value: Any, name: str, t: float, args: Args) -> bool:
    """Tell whether this is ``[operator, coefficient]`` and not a list of two terms."""
    if not (isinstance(value, list | tuple) and len(value) == 2):
        return False
    second = value[1]
    if isinstance(second, list | tuple) and second:
        second = second[0]
    if isinstance(second, Qobj | QobjEvo) or not isinstance(value[0], Qobj | QobjEvo):
        return False
    # After a QobjEvo, a function may be either. It is a term if it returns a Qobj.
    if isinstance(value[0], Qobj) or not callable(second) or isinstance(second, Coefficient):
        return True
    return not isinstance(call(with_args(second, args), name, t), Qobj)


def _takes(function: UserFunction, name: str, times: Array, args: Args) -> bool:
    """Tell whether a function that returns a Qobj uses the optimised `name` at any time."""
    try:
        function(times[0], **{name: args[name]})
    except TypeError:  # It has no such argument.
        return False
    return bool(used(function, times, args, [name]))
