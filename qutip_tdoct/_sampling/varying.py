"""Kets and operators that depend on time, in any form that ``sesolve`` takes.

Lists are read here and not by QobjEvo, which merges terms that are nearly equal and drops
small ones.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qutip import Coefficient, Qobj, QobjEvo
from qutip.core import data as layer
from scipy import sparse

from .._grid.data import GridData, embedding_of, embeddings_of
from .._grid.gaussian import MovingGaussian, as_gaussian
from .._grid.mesh import Embedding, common_embedding
from .._numerics.span import Span
from .._utils import Args, Array, QobjEvoLike, describe, qobjs, squeeze_rows, validate
from .._utils.functions import UserFunction, call, qobj_at
from .._utils.qobjs import as_sparse
from .._utils.qutip_private import Element, dims_of, is_feedback, terms_of
from .._utils.signals import Signal, SignalCoefficient, with_args
from .._utils.validate import Undefined
from .sampled import Sampled, from_row

_MOST_VECTORS = 4  # Past this many, a sampled ket or potential is kept as a table.
INTERACTION = "For a condensate, use grid.interaction(g)."

QobjFunction = Callable[..., Qobj]  # ``f(t, **args)``, in which any args replace the bound ones.


@dataclass(frozen=True)
class Varying:
    """The sum of some Qobj times signals, and of some functions that return a Qobj."""

    name: str
    terms: list[tuple[Qobj, Signal]]
    functions: list[UserFunction]  # Each is a `QobjFunction`.
    zero: Qobj  # Has the type and the dims of the whole.
    embeddings: frozenset[Embedding]  # The grids that it is made from,
    embedding: Embedding | None  # and the one on which it is T(k) + V(x).
    named: Sequence[Any] = ()  # Further terms that take optimised names, each a `NamedTerm`.

    @property
    def gaussians(self) -> list[MovingGaussian | None]:
        """For each function, the moving Gaussian that it is."""
        return [as_gaussian(one.function) for one in self.functions]

    @property
    def is_constant(self) -> bool:
        return not self.functions and all(signal.is_constant for _, signal in self.terms)

    def sample(self, times: Array, *, gaussians: bool = False) -> Sampled:
        """Evaluate at `times`. Moving Gaussians are kept as such if `gaussians`."""
        out = Sampled([], np.zeros((1, 0), complex), self.zero, self.embedding)
        for part, signal in self.terms:
            values = signal(times[:1] if signal.is_constant else times)
            out = out.plus([part], squeeze_rows(values[:, None]))
        for function, gaussian in zip(self.functions, self.gaussians, strict=True):
            if gaussians and gaussian:
                out = replace(out, gaussians=[*out.gaussians, gaussian.sample(times)])
            else:
                out = plus_function(out, function, self.name, times)
        return out


def read_varying(value: QobjEvoLike, name: str, tlist: Array, args: Args) -> Varying:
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
    data = [_like(zero, one, name).data for one in examples]
    embedding = common_embedding(*map(embedding_of, data), what=f"The terms of {name}")
    return Varying(name, terms, functions, zero, embeddings_of(*data), embedding)


def _flattened(value: Any, name: str, tlist: Array, args: Args) -> Iterator[Any]:
    """Yield each term, as a pair (Qobj, coefficient) or as a function."""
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


def _like(zero: Qobj, value: Qobj, name: str) -> Qobj:
    if dims_of(value) != dims_of(zero):
        raise ValueError(
            f"All terms of {name} must have the same dims at all times, but "
            f"there are {zero.dims} and {value.dims}."
        )
    return value


def plus_function(out: Sampled, function: QobjFunction, name: str, times: Array) -> Sampled:
    """Add a function, as coefficients of the few Qobj that span its values."""

    def finite(values: Array) -> Array:
        if not np.isfinite(values).all():
            raise Undefined(f"{name} must be finite, but has NaN or inf at t = {t:g}.")
        return values

    embedding, zero, dims = out.embedding, out.zero, dims_of(out.zero)
    vectors = Span(len(times), name, _MOST_VECTORS)  # Kets, or potentials.
    rests, matrices = Span(len(times), name), Span(len(times), name)
    # Neighbours in time are nearly parallel, and a basis made of those would amplify rounding.
    for n in np.argsort(np.arange(len(times)) * 0.618034 % 1).tolist():
        t = float(times[n])
        data = _like(zero, qobj_at(function, name, t), name).data
        if isinstance(data, GridData):
            embedding = common_embedding(embedding, data.embedding, what=f"The values of {name}")
            rest = GridData(embedding, data.kinetic, 0, data.couplings, (), data.interaction)
            rests.add(n, finite(rest.flat()))
            vectors.add(n, finite(data.potential))
        elif zero.isket:
            vectors.add(n, finite(data.to_array()[:, 0]))
        elif zero.shape[0] <= 32 or isinstance(data, layer.Dense):
            matrices.add(n, finite(data.to_array().ravel()))
        else:
            finite((matrix := as_sparse(data)).data)
            matrices.add_matrix(n, matrix)
    blank = GridData(embedding, 0, np.zeros(zero.shape[0]))
    indices = np.divmod(matrices.keys, zero.shape[1])
    for span, make in (
        (vectors, lambda row: from_row(row, zero, embedding)),
        (rests, lambda row: Qobj(blank.from_flat(row), dims)),
        (matrices, lambda row: Qobj(sparse.csr_matrix((row, indices), zero.shape), dims)),
    ):
        out = out.plus(list(map(make, span.basis)), squeeze_rows(span.coefficients))
    if vectors.table is not None:
        out = replace(out, table=vectors.table if out.table is None else out.table + vectors.table)
    return replace(out, embedding=embedding)
