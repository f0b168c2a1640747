"""Grid operators as Qobj, and potentials that depend on time or on ``args`` as QobjEvo.

The functions here wrap the data layers of `data` for the user. `GridOperator` is a Qobj that prints
without building its matrix. `MovingPotential` is the function inside the QobjEvo of a potential
V(x, t, ...).
"""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo
from qutip.core import data as layer
from scipy import fft, sparse

from .._utils import Array, describe, machine
from .._utils.functions import on_points
from .._utils.qobjs import is_matrix_free
from .._utils.qutip_private import Element, asked_by_tensor, dims_of, header
from .._utils.signals import REQUIRED, further_arguments
from . import algebra
from .data import Defaults, GridData, GridMatrix, embeddings_of, is_product
from .mesh import Embedding, Mesh, Profile


def made_on(value: Qobj, mesh: Mesh | None) -> Qobj:
    """Note on a Qobj the grid that it comes from, and return the Qobj.

    Kets, and operators that were converted to ordinary matrices, have no grid in their data. The
    note lets a check warn that the grid's mask has been lost.
    """
    value._made_on = mesh
    return value


def origin(value: object) -> Mesh | None:
    """Return the grid that `made_on` has noted on `value`, or None."""
    return getattr(value, "_made_on", None)


def grid_operator(
    mesh: Mesh,
    kinetic: ArrayLike,
    potential: ArrayLike,
    defaults: Defaults = (),
    interaction: float = 0,
) -> Qobj:
    """Return the Qobj of ``T(k) + V(x) + interaction * |psi|**2`` on a grid alone.

    `kinetic` holds T at each of the mesh's momenta and `potential` holds V at each of its points.
    One of the two may be a single number.
    """
    algebra.register()
    data = GridData(
        Embedding(mesh), np.ravel(kinetic), np.ravel(potential), None, defaults, interaction
    )
    return GridOperator(data, dims=[list(mesh.shape)] * 2, copy=False, dtype=GridData)


def potential_operator(mesh: Mesh, f: Profile) -> Qobj:
    """Return the Qobj of the potential V(x) that is given by a function, an array or a number."""
    return grid_operator(mesh, 0, mesh.sample(f, "potential"))


def momentum_function(mesh: Mesh, f: Callable[..., ArrayLike]) -> Qobj:
    """Return the Qobj of f(p), for a function that takes one array of momenta for each axis.

    Between walls the basis consists of sines, which mix p and -p. So f must be even there.
    """
    if not callable(f):
        raise TypeError(f"kinetic needs a function of the momenta as f, but got {describe(f)}.")
    momenta = mesh.momenta()
    values = mesh.sample(on_points(f, "kinetic", momenta), "kinetic")
    for axis in np.flatnonzero(mesh.walls):
        mirrored = [-p if k == axis else p for k, p in enumerate(momenta)]
        odd = abs(values - mesh.sample(on_points(f, "kinetic", mirrored), "kinetic"))
        if odd.max() > 1e-12 * abs(values).max():
            raise ValueError(
                f"kinetic needs an f that is even in the momentum along axis {axis}, which has "
                f"walls, but f(p) and f(-p) differ by up to {odd.max():.3g}. For the momentum "
                "itself, use grid.momentum."
            )
    return grid_operator(mesh, values, 0)


def momentum_between_walls(mesh: Mesh, axis: int) -> Qobj:
    """Return the momentum ``-i d/dx`` along an axis with walls, as a Qobj that holds a matrix.

    The derivative of a sine is a cosine, so this momentum is not diagonal in the basis of sines.
    For walls a distance L apart, ``<m|d/dx|n> = 4 m n / (L (m**2 - n**2))`` if m + n is odd, and 0
    otherwise. That matrix is transformed to the grid's points.
    """
    algebra.register()
    (start, stop, points), size = mesh.axes[axis], math.prod(mesh.shape)
    machine.require(60 * size * points, "The momentum between walls", "Use fewer points.")
    m, n = np.ogrid[1 : points + 1, 1 : points + 1]
    derivative = 4 * m * n / np.where((m + n) % 2, (stop - start) * (m * m - n * n), np.inf)
    along_axis = -1j * fft.idstn(derivative, norm="ortho")
    before, after = (
        sparse.identity(math.prod(s)) for s in (mesh.shape[:axis], mesh.shape[axis + 1 :])
    )
    matrix = sparse.kron(sparse.kron(before, (along_axis + along_axis.conj().T) / 2), after)
    data = GridMatrix(layer.CSR(sparse.csr_matrix(matrix)), frozenset([Embedding(mesh)]))
    return Qobj(data, [list(mesh.shape)] * 2, dtype=GridMatrix)


def has_interaction(op: Qobj) -> bool:
    """Tell whether an operator contains the Gross-Pitaevskii term of `Grid.interaction`."""
    return isinstance(op.data, GridData) and bool(op.data.interaction)


def linearised(op: Qobj, kets: Array | None = None) -> Qobj:
    """Return `op` with its interaction replaced by the potential that it has in a given state.

    That state is the first row of `kets`, which has the shape (kets, size). With no `kets` the
    interaction is dropped. An operator with no interaction is returned as it is.
    """
    if not has_interaction(op):
        return op
    density = 0.0 if kets is None else op.data.embedding.density(kets[0])
    return Qobj(op.data.linearised(density), dims_of(op), dtype=GridData)


class GridOperator(Qobj):
    """A Qobj that prints the diagonals of T and V, where QuTiP would build the full matrix."""

    def __str__(self) -> str:
        if is_product(self.data):
            [embedding] = self.data.embeddings
            return f"{header(self)}\nA sum of products of T(k) and V(x) on {embedding.mesh}"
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
        """Convert to another data layer, as ``Qobj.to`` does, and note the grid on the result."""
        out = super().to(data_type, copy)
        mesh = next((embedding.mesh for embedding in embeddings_of(self.data)), None)
        return out if out is self else made_on(out, mesh)

    def _repr_latex_(self) -> None:
        """Return no LaTeX, which would need the matrix, so that notebooks show the plain text."""


def _keeping_class(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method of Qobj, so that a result that holds no matrix is a `GridOperator`."""

    @functools.wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if isinstance(out := method(*args, **kwargs), Qobj) and is_matrix_free(out.data):
            return GridOperator(out, copy=False, dtype=type(out.data))
        return out

    return wrapper


# Qobj's methods return a plain Qobj, which would print through its matrix again.
for _name in (
    *("__add__", "__radd__", "__sub__", "__rsub__", "__mul__", "__matmul__", "__neg__", "__pow__"),
    *("copy", "dag", "conj", "trans", "expm", "__and__"),
):
    setattr(GridOperator, _name, _keeping_class(getattr(Qobj, _name)))


class MovingPotential:
    """A potential ``f(x, ..., t, u, ...)`` as the function ``(t, **args) -> Qobj`` of a QobjEvo.

    `f` takes the coordinates first. Its further arguments are matched by name with ``t`` and
    ``args``. The call gives a zero potential while `returns_zero` is set (see `as_evo`), and when
    ``qutip.tensor`` asks for the dims before the args are known.
    """

    def __init__(self, mesh: Mesh, f: Callable[..., ArrayLike]) -> None:
        self.mesh, self._f, self.returns_zero = mesh, f, False
        self._names = further_arguments(f, len(mesh.shape))

    def profile(self, t: Any, **args: Any) -> Callable[..., ArrayLike]:
        """Return the potential at time `t` and under `args`, as a function of position alone."""
        given = {name: value for name, value in {**args, "t": t}.items() if name in self._names}
        if missing := self._missing(args):
            raise TypeError(
                f"The potential takes {len(self.mesh.shape)} coordinate(s) and then the argument "
                f"{missing[0]!r}, which is neither t nor in args, nor a Control or a Parameter"
            )
        return partial(self._f, **given)

    def __call__(self, t: float, **args: Any) -> Qobj:
        is_placeholder = self.returns_zero or (self._missing(args) and asked_by_tensor())
        return potential_operator(self.mesh, 0 if is_placeholder else self.profile(t, **args))

    def _missing(self, args: dict[str, Any]) -> list[str]:
        """Return the names that the potential requires and that are neither ``t`` nor in `args`."""
        return [
            n for n, value in self._names.items() if value is REQUIRED and n not in {*args, "t"}
        ]


def as_evo(potential: Any) -> QobjEvo:
    """Return the QobjEvo of a `MovingPotential` or a `MovingGaussian`, without evaluating it.

    To learn the dims, QobjEvo calls its function at t = 0 and with no args, where the user's
    potential need not be defined. So the attribute `returns_zero` is set meanwhile. QobjEvo also
    caches the last value that it got, and a call at t = NaN keeps that zero from being returned for
    t = 0 later.
    """
    potential.returns_zero = True
    out = QobjEvo(potential, compress=False, function_style="pythonic")
    out(float("nan"))
    potential.returns_zero = False
    return out


def fixed_factor(element: Element, mesh: Mesh) -> tuple[Embedding, Array] | None:
    """Return the diagonal D if a term of a QobjEvo is ``coefficient(t) * D * V(x, t)``, or None.

    `element` is a term that QuTiP's arithmetic has made from a moving potential V on `mesh`. For
    example, ``tensor(V, projector)`` has a D of 1 on one level and 0 on the others. D is found by
    passing a potential of 1 through that arithmetic, and confirmed with a second, complex one.

    The result is the term's embedding and D, of shape (levels * points,).
    """
    test = np.linspace(1, 2 + 1j, np.prod(mesh.shape))
    one, other = (element.image(potential_operator(mesh, values)).data for values in (1, test))
    if not all(isinstance(d, GridData) and d.is_diagonal and d.embedding for d in (one, other)):
        return None
    factor = one.potential if one.potential.imag.any() else one.potential.real
    same = np.allclose(other.potential, factor * one.embedding.spread(test), rtol=1e-12, atol=0)
    return (one.embedding, factor) if same else None
