"""The Qobj of a grid operator, which prints without building its matrix.

A potential that depends on time, or on names in `args`.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo
from qutip.core import data as layer
from scipy import fft, sparse

from .._utils import Array, machine
from .._utils.qutip_private import Element, asked_by_tensor, dims_of, header
from .._utils.signals import REQUIRED, further_arguments
from . import algebra
from .data import Defaults, GridData, GridMatrix, embeddings_of
from .mesh import Embedding, Mesh, Profile


@contextlib.contextmanager
def own_layers() -> Iterator[None]:
    """Do nothing: grid operators keep their data layer under all of QuTiP's options."""
    yield


def made_on(value: Qobj, mesh: Mesh | None) -> Qobj:
    """Note the grid of a Qobj whose data do not tell, so that a lost mask can be noticed."""
    value._made_on = mesh
    return value


def origin(value: object) -> Mesh | None:
    """Return what `made_on` has noted."""
    return getattr(value, "_made_on", None)


def grid_operator(
    mesh: Mesh,
    kinetic: ArrayLike,
    potential: ArrayLike,
    defaults: Defaults = (),
    interaction: float = 0,
) -> Qobj:
    algebra.register()
    data = GridData(
        Embedding(mesh), np.ravel(kinetic), np.ravel(potential), None, defaults, interaction
    )
    return GridOperator(data, dims=[list(mesh.shape)] * 2, copy=False, dtype=GridData)


def potential_operator(mesh: Mesh, f: Profile) -> Qobj:
    return grid_operator(mesh, 0, mesh.sample(f, "potential"))


def momentum_between_walls(mesh: Mesh, axis: int) -> Qobj:
    """Return the matrix whose elements between the sines are those of ``-i d/dx``."""
    algebra.register()
    (start, stop, points), size = mesh.axes[axis], math.prod(mesh.shape)
    machine.require(60 * size * points, "The momentum between walls", "Use fewer points.")
    m, n = np.ogrid[1 : points + 1, 1 : points + 1]
    slope = 4 * m * n / np.where((m + n) % 2, (stop - start) * (m * m - n * n), np.inf)
    own = -1j * fft.idstn(slope, norm="ortho")
    before, after = (
        sparse.identity(math.prod(s)) for s in (mesh.shape[:axis], mesh.shape[axis + 1 :])
    )
    matrix = layer.CSR(
        sparse.csr_matrix(sparse.kron(sparse.kron(before, (own + own.conj().T) / 2), after))
    )
    return Qobj(
        GridMatrix(matrix, frozenset([Embedding(mesh)])), [list(mesh.shape)] * 2, dtype=GridMatrix
    )


def has_interaction(op: Qobj) -> bool:
    return isinstance(op.data, GridData) and bool(op.data.interaction)


def linearised(op: Qobj, kets: Array | None = None) -> Qobj:
    """Return `op` with its interaction held at the density of a ket, or without it."""
    if not has_interaction(op):
        return op
    own = op.data.embedding
    density = 0.0 if kets is None else own.spread(own.by_level(abs(kets[0]) ** 2).sum(axis=0))
    return Qobj(op.data.linear(density), dims_of(op), dtype=GridData)


class GridOperator(Qobj):
    """An ordinary Qobj, but for its text. QuTiP prints through the full matrix."""

    def __str__(self) -> str:
        if not isinstance(self.data, GridData):
            return super().__str__()
        grid = self.data.embedding and self.data.embedding.mesh
        lines = [header(self), f"T(k) + V(x) on {grid}"]
        for name, diagonal in (("T", self.data.kinetic), ("V", self.data.potential)):
            values = diagonal if diagonal.imag.any() else diagonal.real
            text = np.array2string(values, threshold=8, precision=5)
            lines.append(f"{name} = {text if diagonal.any() else 0}")
        if grid and (g := self.data.interaction * np.prod(grid.spacing)):
            lines.append(f"and the density times {g if g.imag else g.real:g}")
        return "\n".join(
            lines + ["and couplings between levels"] * (self.data.couplings is not None)
        )

    def to(self, data_type: Any, copy: bool = False) -> Qobj:
        out = super().to(data_type, copy)
        return (
            out
            if out is self
            else made_on(
                out, next((embedding.mesh for embedding in embeddings_of(self.data)), None)
            )
        )

    def _repr_latex_(self) -> None:
        """Make notebooks show the plain text."""


def _keeping_class(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        out = method(*args, **kwargs)
        if isinstance(out, Qobj) and isinstance(out.data, GridData):
            return GridOperator(out, copy=False, dtype=GridData)
        return out

    return wrapper


for _name in (
    *("__add__", "__radd__", "__sub__", "__rsub__", "__mul__", "__matmul__", "__neg__", "__pow__"),
    *("copy", "dag", "conj", "trans", "expm", "__and__"),
):
    setattr(GridOperator, _name, _keeping_class(getattr(Qobj, _name)))


class MovingPotential:
    """The function inside the QobjEvo that `Grid.potential` returns."""

    def __init__(self, mesh: Mesh, f: Callable[..., ArrayLike]) -> None:
        self.mesh, self._f, self.on_trial = mesh, f, False
        self._names = further_arguments(f, len(mesh.shape))

    def profile(self, t: Any, **args: Any) -> Callable[..., ArrayLike]:
        """Return the function of the coordinates alone."""
        given = {name: value for name, value in {**args, "t": t}.items() if name in self._names}
        if missing := self._missing(args):
            raise TypeError(
                f"The potential takes {len(self.mesh.shape)} coordinate(s) and then the argument "
                f"{missing[0]!r}, which is neither t nor in args, nor a Control or a Parameter"
            )
        return partial(self._f, **given)

    def __call__(self, t: float, **args: Any) -> Qobj:
        idle = self.on_trial or (self._missing(args) and asked_by_tensor())
        return potential_operator(self.mesh, 0 if idle else self.profile(t, **args))

    def _missing(self, args: dict[str, Any]) -> list[str]:
        return [
            n for n, value in self._names.items() if value is REQUIRED and n not in {*args, "t"}
        ]


def as_evo(potential: Any) -> QobjEvo:
    """Wrap a function that gives 0 while its attribute `on_trial` is set.

    QobjEvo calls a function at t = 0 and with no args, where it need not be defined.
    It also remembers the last value that it got, so a call at NaN follows.
    """
    potential.on_trial = True
    out = QobjEvo(potential, compress=False, function_style="pythonic")
    out(float("nan"))
    potential.on_trial = False
    return out


def fixed_factor(element: Element, mesh: Mesh) -> tuple[Embedding, Array] | None:
    """Return the diagonal by which QuTiP's arithmetic multiplies a potential, if that is all.

    The element's own coefficient comes on top.
    """
    test = np.linspace(1, 2 + 1j, np.prod(mesh.shape))
    one, other = (element.image(potential_operator(mesh, values)).data for values in (1, test))
    if not all(isinstance(d, GridData) and d.is_diagonal and d.embedding for d in (one, other)):
        return None
    factor = one.potential if one.potential.imag.any() else one.potential.real
    same = np.allclose(other.potential, factor * one.embedding.spread(test), rtol=1e-12, atol=0)
    return (one.embedding, factor) if same else None
