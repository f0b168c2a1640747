"""The public class `Grid`, which makes the operators and the kets of a real-space grid."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from .._numerics.eigensolvers import lowest_levels
from .._utils import Array, describe, qobjs, validate, warn
from .._utils.qutip_private import Space
from .._utils.signals import REQUIRED, further_arguments
from .data import as_grid_data, embedding_of
from .eigenstates import stationary_states
from .finer import FinerGrid, NoFinerGrid, kinetic_energies, noted
from .mesh import (
    LEAK,
    Embedding,
    Profile,
    at_open_ends,
    common_embedding,
    find_embedding,
    read_mesh,
)
from .operator import (
    MovingPotential,
    as_evo,
    grid_operator,
    has_interaction,
    made_on,
    momentum_between_walls,
    momentum_function,
    potential_operator,
)

_NOTABLE_SHIFT = 3e-3  # Of a level, as a share of its kinetic energy.
_LARGEST_CHECK = 2**23  # The most entries of all eigenstates on a finer grid.


class Grid:
    """A real-space grid in one, two or three dimensions.

    Its operators are Qobj that hold only the diagonals of T(k) and V(x). A
    problem that is built from them runs on the split-operator backend. For
    internal levels, such as a molecule's surfaces, take ``qutip.tensor`` of its
    operators or kets with small ones, in either order.

    Parameters
    ----------
    *axes : (start, stop, points)
        One for each dimension. `stop` is left out.
    mass : float, or one for each axis
        The mass in `kinetic`, with hbar = 1.
    absorber : float, or a list with an entry for each axis, optional
        The outer fraction of each half-axis in which what leaves is absorbed, at a rate that
        does not depend on the time step. It reflects under 1 % of a wave whose length is at
        most its width. An entry is a number or a pair ``(low end, high end)``, and in 1D a
        bare pair will do.
    mask : as `absorber`, optional
        In its place, the paper's ``cos**(1/8)`` mask. It acts once in each (mean) time step,
        so it reflects more with shorter ones.
    periodic : bool, or one for each axis
        Whether the axis is a ring. It then has no absorber, and a state may cross its ends.
    walls : bool, or one for each axis
        Whether the wave function vanishes at `start` and at `stop`. The points are then the
        centres of the cells between them. A radial axis takes ``walls=True, absorber=(0, 0.2)``.

    Attributes
    ----------
    coords : tuple of arrays
        The points of each axis.
    shape, spacing : tuple
        The number of points of each axis, and their distance.

    Examples
    --------
    >>> grid = tdoct.Grid((-10, 10, 64))
    >>> H = grid.kinetic() + grid.potential(lambda x: x**2 / 2)
    >>> energies, kets = grid.eigenstates(H, 3)
    >>> energies.round(8)
    array([0.5, 1.5, 2.5])
    """

    def __init__(
        self,
        *axes: tuple[float, float, int],
        mass: float | Sequence[float] = 1,
        mask: float | Sequence[float | Sequence[float] | None] | None = None,
        periodic: bool | Sequence[bool] = False,
        walls: bool | Sequence[bool] = False,
        absorber: float | Sequence[float | Sequence[float] | None] | None = None,
    ) -> None:
        self._mesh = mesh = read_mesh(axes, mass, mask, absorber, periodic, walls)
        self.axes, self.shape, self.spacing = mesh.axes, mesh.shape, mesh.spacing
        self.coords = mesh.coords
        self.mass, ends, self.periodic, self.walls = mesh.keywords()
        self.mask = None if mesh.is_absorber else ends
        self.absorber = ends if mesh.is_absorber else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._mesh == other._mesh

    def __hash__(self) -> int:
        return hash(self._mesh)

    def __repr__(self) -> str:
        return repr(self._mesh)

    def kinetic(self, f: Callable[..., ArrayLike] | None = None) -> Qobj:
        """Return the kinetic energy ``p**2 / (2 mass)``, or any other function f(p).

        `f` takes one array of momenta for each axis, and may be real or complex. The mass plays no
        part in it. Along an axis with walls it must be even.

        Examples
        --------
        >>> ring = tdoct.Grid((0, 4, 4), periodic=True)
        >>> ring.kinetic(lambda p: -2 * np.cos(p)).full()[0].real.round(8) + 0
        array([ 0., -1.,  0., -1.])
        """
        if f is not None:
            return momentum_function(self._mesh, f)
        pairs = zip(self._mesh.momenta(), self._mesh.masses, strict=True)
        return grid_operator(self._mesh, sum(k**2 / (2 * m) for k, m in pairs), 0)

    def potential(self, f: Profile) -> Qobj | QobjEvo:
        """Return a potential V(x), real or complex, as an operator.

        `f` is an array of the grid's shape, or a function that takes one such
        array of coordinates for each axis. If it needs further arguments, they
        are ``t`` or names in ``args``, and the result is a QobjEvo. If they all have
        defaults, as in ``lambda x, a=a: ...``, those hold and the result is constant.

        Examples
        --------
        >>> trap = tdoct.Grid((-2, 2, 4)).potential(lambda x, t, u: (x - u * t) ** 2)
        >>> trap(1, u=1).diag()
        array([9., 4., 1., 0.])
        """
        if not callable(f):
            return potential_operator(self._mesh, f)
        further = further_arguments(f, len(self.shape))
        if any(default is REQUIRED for default in further.values()):
            return as_evo(MovingPotential(self._mesh, f))
        self._mesh.refuse_poles(f, values := self._mesh.sample(f, "potential"))
        defaults = [
            pair for pair in further.items() if isinstance(pair[1], numbers.Number | np.ndarray)
        ]
        return grid_operator(self._mesh, 0, values, (*defaults, *noted(self._mesh, f, values)))

    def position(self, axis: int = 0) -> Qobj:
        """Return the position operator along `axis`."""
        return grid_operator(self._mesh, 0, self._mesh.positions()[self._checked_axis(axis)])

    def momentum(self, axis: int = 0) -> Qobj:
        """Return the momentum operator ``-i d/dx`` along `axis`.

        Between walls the momentum is stored as a matrix. That costs little in targets and `e_ops`,
        but in H or as a control it makes the whole problem run as matrices.
        """
        if self._mesh.walls[axis := self._checked_axis(axis)]:
            return momentum_between_walls(self._mesh, axis)
        return grid_operator(self._mesh, self._mesh.momenta()[axis], 0)

    def interaction(self, g: float) -> Qobj:
        """Return the Gross-Pitaevskii term ``g * density(x)`` of H.

        The density is that of `density`, and integrates to the squared norm. So `g` includes the
        number of atoms. In H's list the term may have any real coefficient, a name included. With
        internal levels, take its ``qutip.tensor`` with the identity: each level then feels the
        total density of all levels.

        Examples
        --------
        >>> grid = tdoct.Grid((-12, 12, 128))
        >>> H = [grid.kinetic() + grid.potential(lambda x: x**2 / 2), grid.interaction(100)]
        >>> grid.eigenstates(H, 1)[0].round(2)  # The Thomas-Fermi limit is 14.12.
        array([14.13])
        """
        factor = validate.number(g, "g") / math.prod(self.spacing)
        return grid_operator(self._mesh, 0, np.zeros(self.shape), interaction=factor)

    def ket(self, f: Profile) -> Qobj:
        """Return a wave function as a ket of norm 1.

        `f` is an array of the grid's shape, or a function that takes one such array of coordinates
        for each axis.
        """
        values = self._mesh.sample(f, "ket").reshape(-1, 1)
        if not values.any():
            raise ValueError("ket needs a wave function to normalise, but it is all zero.")
        values = values / abs(values).max()
        return made_on(
            Qobj(values / np.linalg.norm(values), dims=[list(self.shape), [1]]), self._mesh
        )

    def density(self, ket: Qobj, *, by_level: bool = False) -> Array:
        """Return the probability per unit volume, as an array of the grid's shape.

        `ket` may also be a density matrix. Internal levels are summed over. With `by_level`
        they are kept apart, and the shape is ``(levels, *grid.shape)``.
        """
        mixed = isinstance(ket, Qobj) and ket.isoper
        embedding = self._embedding_in(ket, "ket", "oper" if mixed else "ket")
        weights = ket.diag().real if mixed else abs(ket.full()[:, 0]) ** 2
        levels = embedding.by_level(weights).reshape(-1, *self.shape) / math.prod(self.spacing)
        return levels if by_level else levels.sum(axis=0)

    def eigenstates(self, H: Qobj | Sequence[Any], k: int) -> tuple[Array, list[Qobj]]:
        """Return the `k` lowest energies of `H` and their kets. Absorbers play no part.

        `H` may be a list of constant terms. If it has an `interaction`, the results are the
        chemical potentials and the stationary states: the ground state, and in 1D the states that
        grow out of the excited levels. The largest component of each ket is real and positive.
        A warning comes if a level depends on the grid's spacing.
        """
        H = _constant_sum(H)
        embedding = self._embedding_in(H, "H", "oper")
        if (own := embedding_of(H.data)) is not None:
            common_embedding(own, own._replace(mesh=self._mesh), what="H and the eigenstates")
        solve = stationary_states if has_interaction(H) else lowest_levels
        energies, kets = solve(H, validate.integer(k, "k", 1, H.shape[0]), "H")
        states = embedding.by_level(np.array([ket.full()[:, 0] for ket in kets]))
        leaks = at_open_ends(self._mesh, states).sum(axis=2)
        if len(reaching := np.argwhere(leaks > LEAK)):
            level, axis = reaching[0]
            warn(
                f"Level {level} reaches the edge of the grid on axis {axis} (probability "
                f"{leaks[level, axis]:.1e}), where it wraps around. Widen the grid. For a box or a "
                "radial axis pass walls=True, and for a ring periodic=True."
            )
        else:
            _warn_of_spacing(H, embedding, energies, embedding.joined(states))
        return energies, [made_on(ket, self._mesh) for ket in kets]

    def _embedding_in(self, value: Qobj, name: str, kind: str) -> Embedding:
        """Return the place of this grid in the dims of `value`, or raise if it has none.

        `value` must be a Qobj of the type `kind`, "ket" or "oper". Errors call it `name`.
        """
        embedding = find_embedding(self._mesh, qobjs.qobj(value, name, kind).dims[0])
        if embedding is None:
            qobjs.dims(value, name, Space(list(self.shape)))
        return embedding or Embedding(self._mesh)

    def _checked_axis(self, axis: int) -> int:
        """Return `axis` as an integer, after checking that the grid has such an axis."""
        return validate.integer(axis, "axis", 0, len(self.axes) - 1)


def _warn_of_spacing(H: Qobj, embedding: Embedding, energies: Array, kets: Array) -> None:
    """Warn of the first level that finer points move by a notable share of its kinetic energy.

    In a condensate the energy of the interaction counts too, since it may dwarf the kinetic one.
    """
    data = as_grid_data(H.data, embedding)
    if data is None or kets.size * 2 ** len(embedding.mesh.shape) > _LARGEST_CHECK:
        return
    T = kinetic_energies(data, embedding)
    waves = abs(embedding.mesh.transform(embedding.by_level(kets))) ** 2
    sizes = np.maximum((waves * T).sum(axis=(1, 2)), T[T > 0].min(initial=np.inf))
    sizes += abs(data.interaction) * (embedding.density(kets) * abs(kets) ** 2).sum(axis=1)
    with contextlib.suppress(NoFinerGrid):
        shifts = FinerGrid(embedding, data.defaults).level_shifts(data, kets)
        for level in np.flatnonzero(abs(shifts) > _NOTABLE_SHIFT * sizes)[:1]:
            warn(
                f"Level {level} depends on the grid's spacing: twice the points would move its "
                f"energy {energies[level]:.6g} by about {shifts[level]:.1g}. Use more points. "
                "Near a pole or a step of the potential it converges slowly, and may be off by "
                "many times that."
            )


def _constant_sum(H: Any) -> Any:
    """Add up an H in QuTiP's list format whose coefficients are all numbers.

    Anything but a list or a tuple with entries is returned as it is, for the caller to check.
    """
    match H:
        case [Qobj() as op, numbers.Number() as factor]:
            return op * factor
        case [Qobj(), other] if not isinstance(other, Qobj | list | tuple | QobjEvo):
            raise TypeError(
                "eigenstates needs a constant H, but a term has the coefficient "
                f"{describe(other)}. Give it a number."
            )
        case [_, *_]:
            return sum(qobjs.qobj(_constant_sum(term), "Each term of H", "oper") for term in H)
    return H
