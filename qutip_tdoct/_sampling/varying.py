"""Kets and operators that depend on time, in any form that ``sesolve`` takes.

`read_varying` brings each form into one, a `Varying`, which can be sampled on any times:

    A(t) = sum_k signal_k(t) A_k + sum_m function_m(t) + the terms that take optimised names

Lists are read here and not by QobjEvo, which merges terms that are nearly equal and drops small
ones. A target may also be a *path*, a list with one ket for each time, which `read_path` reads.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from qutip import Coefficient, Qobj, QobjEvo
from qutip.core import data as layer
from scipy.interpolate import make_interp_spline

from .._grid.data import embedding_of, embeddings_of
from .._grid.gaussian import MovingGaussian, as_gaussian
from .._grid.mesh import Embedding, common_embedding
from .._utils import Args, Array, QobjEvoLike, describe, qobjs, side_by_side, squeeze_rows, validate
from .._utils.functions import Unknown, UserFunction, Values, call, qobj_at, used
from .._utils.qutip_private import Element, dims_of, is_feedback, terms_of
from .._utils.signals import Signal, SignalCoefficient, with_args
from .._utils.validate import Undefined, midpoints
from .named_terms import CoefficientTerm, FunctionTerm, NamedTerm, plus_named, quick_potential
from .sampled import Sampled, plus_function, same_dims

INTERACTION = "For a condensate, use grid.interaction(g)."


@dataclass(frozen=True)
class Varying:
    """A ket or an operator as a function of time, such as H(t). Errors call it `name`.

    It is ``sum(signal(t) * op for op, signal in terms) + sum(f(t) for f in functions)``, plus the
    `named` terms, which also depend on entries of args that are optimised.
    """

    name: str
    terms: list[tuple[Qobj, Signal]]
    functions: list[UserFunction]  # Each is ``f(t, **names) -> Qobj``, with its args bound.
    zero: Qobj  # Has the type and the dims of the whole.
    embeddings: frozenset[Embedding]  # The grids that it is made from,
    embedding: Embedding | None  # and the one on which it is T(k) + V(x).
    named: Sequence[NamedTerm] = ()  # The further terms, which take optimised names.
    path: Callable[[Array], Array] | None = None  # Of a path: its kets at any times, as rows.

    @property
    def gaussians(self) -> list[MovingGaussian | None]:
        """For each of the `functions`, the moving Gaussian that it is, or None."""
        return [as_gaussian(one.function) for one in self.functions]

    @property
    def is_constant(self) -> bool:
        """Whether it is the same at all times, apart from any `named` terms."""
        return not (self.functions or self.path) and all(
            signal.is_constant for _, signal in self.terms
        )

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
        table = self.path(times) if self.path else None
        out = Sampled(parts, side_by_side(*columns), self.zero, self.embedding, table)
        for function, gaussian in zip(self.functions, self.gaussians, strict=True):
            if gaussians and gaussian:
                out = replace(out, gaussians=[*out.gaussians, gaussian.sample(times)])
            else:
                out = plus_function(out, function, self.name, times)
        if not (near and self.named):
            return out
        named = partial(plus_named, out, self.named, times)
        names = frozenset(name for term in self.named for name in term.names)
        fields = {name: np.full(len(times), x) for name, x in near.items() if not np.ndim(x)}
        return replace(named(Values(fields, near)), names=names, named=named)

    def with_names_apart(
        self, names: Collection[str], tlist: Array, args: Args, whole: bool = False
    ) -> "Varying":
        """Return it with the terms that take any of the optimised `names` moved into `named`.

        In `args`, with which it was read, those names have values near their guesses. If it counts
        as a `whole`, as a collapse operator does, one such term takes all others along.
        """
        if not names:
            return self
        times, terms, functions, named = midpoints(tlist), [], [], list[NamedTerm]()
        of_terms = [frozenset(signal.names_used(names, times)) for _, signal in self.terms]
        of_functions = [_names_used(f, names, times, args) for f in self.functions]
        takes_all = whole and any(of_terms + of_functions)
        for (op, signal), own in zip(self.terms, of_terms, strict=True):
            if own or takes_all:
                size, function = qobjs.largest(op), signal.held.live(own)
                named.append(CoefficientTerm(signal.name, own, function, op / (size or 1), size))
            else:
                terms.append((op, signal))
        for f, own in zip(self.functions, of_functions, strict=True):
            if own or takes_all:
                like, quick = qobj_at(f, self.name, tlist[0]), quick_potential(f, own)
                named.append(FunctionTerm(self.name, own, f.live(own, False), like, quick))
            else:
                functions.append(f)
        return replace(self, terms=terms, functions=functions, named=named)


def read_varying(value: QobjEvoLike, name: str, tlist: Array, args: Args) -> Varying:
    """Check the argument `value` and return it as a `Varying`, with copies of its Qobj.

    `args` are bound to its functions and strings. Arrays of coefficients belong to `tlist`.
    """
    terms: list[tuple[Qobj, Signal]] = []
    functions: list[UserFunction] = []
    for item in _flattened(value, name, tlist, args):
        if isinstance(item, tuple):
            term = getattr(item[1], "term_name", f"term {len(terms)}")  # As of `occupations`.
            label = f"The coefficient of {term} of {name}"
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


def read_path(value: QobjEvoLike, name: str, tlist: Array, states: int) -> Varying | None:
    """Return a list with one ket for each point of `tlist` as a `Varying`; None for other forms.

    QuTiP's list format adds up a list of kets, so one whose sum is normalised is no path, unless
    it has the length of one. Any other list of states raises. `states` is the number in psi0.
    """
    items = validate.listed(value)
    if len(items) < 2 or not all(isinstance(item, Qobj) for item in items):
        return None
    if len(items) == len(tlist) > 3 and all(x.isoper and abs(x.tr() - 1) < 1e-6 for x in items):
        raise TypeError(
            f"{name} is a list of {len(items)} density matrices, which QuTiP's list format would "
            "add up. A path must be a list of kets. For operators, pass a function of t."
        )
    if not all(item.isket for item in items):
        return None
    first = read_varying(items[0], name, tlist, {})
    rows = [same_dims(first.zero, ket, name).data.to_array()[:, 0] for ket in items]
    kets = validate.array(rows, name)
    norm = np.linalg.norm(kets.sum(axis=0))
    if abs(norm - 1) <= 1e-6 and not len(kets) == len(tlist) > 2:
        return None
    if len(kets) != len(tlist) or len(kets) == states:
        raise ValueError(
            f"{name} is a list of {len(kets)} kets, but a path needs one for each of the "
            f"{len(tlist)} points of tlist{', and not as many as psi0 has' * (len(kets) == states)}"
            f". If they are added up, as in QuTiP's list format, their norm is {norm:.8g} and not "
            "1. For a target for each ket of psi0, use follow_gate."
        )
    return replace(first, terms=[], path=partial(_along_path, kets, tlist))


def _along_path(kets: Array, tlist: Array, times: Array) -> Array:
    """Interpolate `kets`, of shape (len(tlist), levels), and return the shape (times, levels).

    A target does not depend on a ket's phase, which may jump or turn fast from point to point. So
    each ket first gets the phase that makes its overlap with the one before it positive. A cubic
    spline joins those, and its values are scaled to the norm of the kets around them.
    """
    if np.array_equal(times, tlist[-len(times) :]):
        return kets[-len(times) :]
    turns = np.angle((kets[:-1].conj() * kets[1:]).sum(axis=1))
    in_phase = kets * np.exp(-1j * np.append(0, turns).cumsum())[:, None]
    rows = make_interp_spline(tlist, in_phase, min(3, len(tlist) - 1))(times)
    norms = np.interp(times, tlist, np.linalg.norm(kets, axis=1))
    return rows * (norms / np.linalg.norm(rows, axis=1))[:, None]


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
        for item in value:
            yield from _flattened(item, name, tlist, args)
    elif callable(value):
        yield value if isinstance(value, Element) else with_args(value, args)
    else:
        raise TypeError(
            f"{name} must be a Qobj, a QobjEvo, a list in QuTiP's format or a "
            f"function of t, but is or holds {describe(value)}."
            + " For a path through a solver's states, pass its .states."
            * hasattr(value, "states")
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


def _names_used(
    f: UserFunction, names: Collection[str], times: Array, args: Args
) -> frozenset[str]:
    """Return those of the optimised `names` that a function for a Qobj uses at any of the times."""
    found = set()
    for name in names:
        with contextlib.suppress(TypeError):  # It has no such argument.
            f(times[0], **{name: args[name]})
            found |= used(f, times, args, [name])
    return frozenset(found)
