"""The lowest levels of T(k) + V(x), without its matrix if it is large.

Stationary states of the Gross-Pitaevskii equation, ``(H + g |psi|**2) psi = mu psi``.

The ground state is found by preconditioned conjugate gradients on the unit sphere. An excited state
continues a level of H, by Newton's method while g grows.
"""

import contextlib
import warnings
from typing import Any

import numpy as np
from qutip import Qobj
from scipy import linalg, optimize

from .._numerics import eigensolvers
from .._numerics.eigensolvers import DIRECT_UP_TO, as_kets, eigenpairs
from .._utils import Array, qobjs
from .data import LARGEST_MATRIX, GridData
from .mesh import LEAK, at_highest_momenta

HIGHEST_WALL = 1e30  # Over the largest kinetic energy. Higher ones act the same, and overflow.


@eigenpairs.register(GridData)
def _of_grid(data: GridData, count: int, name: str) -> tuple[Array, Array]:
    data.require_linear()
    if data.is_local:
        return eigenpairs.dispatch(object)(data, count, name)
    return _ShiftedHamiltonian(data, name).levels(count)


class _ShiftedHamiltonian:
    """``T(k) + V(x)``, shifted to be positive definite, in units of the range of T."""

    def __init__(self, H: GridData, name: str) -> None:
        assert H.embedding is not None
        self._embedding, self._grid, self._name = H.embedding, H.embedding.mesh, name
        T, V = H.kinetic.real, H.potential.real
        low_T, low_V = ((part - radii).min() for part, radii in zip((T, V), H.radii(), strict=True))
        self._unit = (T.max() - low_T) or np.ptp(V) or 1.0
        self._gap = 1 / max(self._grid.shape) ** 2  # About the spacing of a free particle's levels.
        self._floor = low_T + low_V - self._gap * self._unit
        self._T = (T - low_T) / self._unit
        self._V = np.minimum(V - low_V, HIGHEST_WALL * self._unit) / self._unit + self._gap
        self._S = GridData(
            H.embedding, self._T, self._V, H.map(lambda part: part / self._unit).couplings
        )
        self._real = abs(self._S.conj().flat() - self._S.flat()).max() <= 1e-14

    def levels(self, count: int) -> tuple[Array, Array]:
        size, found = len(self._V), None
        direct = size <= (2 if len(self._grid.shape) == 1 else 1) * DIRECT_UP_TO
        if not direct and 12 * count < size:
            # In 1D the search gets about as long as the matrix would take.
            patience = size**2 / 2000 if self._has_matrix() else 3000 * (count + 5)
            block = count + max(2, count // 4)
            start = np.random.default_rng(0).normal(size=(size, block))
            start = self._smooth(start + (0 if self._real else 0j), self._gap, self._gap)
            found = eigensolvers.davidson(self._apply, self._precondition, start, count, patience)
            if found is None and not self._has_matrix():
                raise ValueError(self._complaint("did not converge"))
        heights, vectors = found or eigensolvers.by_inverse(self._apply(np.eye(size)), count)
        energies = self._floor + self._unit * heights
        residuals = (self._apply(vectors) - heights * vectors) / np.sqrt(1 + self._V)[:, None]
        if not np.linalg.norm(residuals, axis=0).max() + 1e-16 * heights[-1] < 1e-6:
            raise ValueError(self._complaint("are lost in rounding"))
        return energies, vectors

    def _has_matrix(self) -> bool:
        return len(self._grid.shape) == 1 and len(self._V) <= LARGEST_MATRIX

    def _apply(self, columns: Array) -> Array:
        out = self._S.apply(columns)
        return out.real if self._real else out

    def _precondition(self, residuals: Array, vectors: Array, level: float) -> Array:
        kinetic = level - (self._V @ abs(vectors) ** 2).min()
        return self._smooth(residuals, max(min(kinetic, level), self._gap), level)

    def _smooth(self, columns: Array, kinetic: float, level: float) -> Array:
        """Damp what has more than this `kinetic` energy, or lies on walls above `level`."""
        walls = 1 / np.sqrt(1 + np.maximum(self._V - level, 0) / np.sqrt(kinetic))[:, None]
        out = walls * GridData(self._embedding, 1 / (self._T + kinetic), 0).apply(walls * columns)
        return out.real if self._real else out

    def _complaint(self, fault: str) -> str:
        low, high = (self._floor + self._unit * v for v in (self._V.min(), self._V.max()))
        return (
            f"The levels of {self._name} {fault}: its potential ranges from {low:.3g} to "
            f"{high:.3g}, while the grid holds kinetic energies up to {self._unit:.3g}. Soften "
            "any singularity or keep it between the points, and ask for no level inside a wall."
        )


_AIM, _ACCEPTED = 1e-13, 1e-9  # Residuals, over the range of the kinetic energy and of mu.
_MOST_ITERATIONS, _LARGEST_TURN = 5000, 0.1


def stationary_states(H: Qobj, count: int, name: str) -> tuple[Array, list[Qobj]]:
    qobjs.hermitian(H, name, "Take the states of its Hermitian part, with a real interaction.")
    equation, own = _GrossPitaevskii(H.data, name), H.data.embedding
    if count > 1 and (len(own.mesh.shape) > 1 or own.levels > 1 or own.points > LARGEST_MATRIX):
        raise ValueError(
            f"With grid.interaction, excited states need one axis of at most {LARGEST_MATRIX} "
            f"points and no internal levels, but {name} has dims {H.dims}. Ask for k=1."
        )
    levels = eigenpairs(equation.H, count, name)[1].T
    states = [
        equation.ground_state(levels[0]),
        *map(equation.continued, levels[1:], range(1, count)),
    ]
    return np.array(list(map(equation.checked, states))), as_kets(np.transpose(states), H)


class _GrossPitaevskii:
    def __init__(self, data: GridData, name: str) -> None:
        assert data.embedding is not None
        self._name, self._embedding, self._g = name, data.embedding, data.interaction.real
        self._T, V = data.kinetic.real, data.potential.real
        self._unit = np.ptp(self._T) or abs(self._g)
        self._V = np.minimum(V, V.min() + HIGHEST_WALL * self._unit)
        self.H = GridData(data.embedding, self._T, self._V, data.couplings)
        self._walls = 1 + (self._V - V.min()) / self._unit  # Rounding grows with them.

    def checked(self, psi: Array) -> float:
        """Return the chemical potential of a state that solves the equation."""
        own = self._embedding
        if self._g < 0 and (leak := at_highest_momenta(own.mesh, own.by_level(psi[None]))) > LEAK:
            raise ValueError(
                f"The attractive condensate of {self._name} collapses: it shrinks to the grid's "
                f"spacing, with {leak:.1e} at the highest momenta. Weaken the attraction, or if "
                "the state is only narrow, use more points."
            )
        mu, residual = self._residual(psi, self._g)
        if not (error := self._error(mu, residual)) < _ACCEPTED:
            raise ValueError(
                f"A stationary state of {self._name} did not converge: its relative residual is "
                f"{error:.1e}. Soften any singularity, or ask for fewer states."
            )
        return mu

    def ground_state(self, psi: Array) -> Array:
        old: Any = None
        psi = self._start(psi)
        for _ in range(_MOST_ITERATIONS):
            mu, residual = self._residual(psi, self._g)
            if self._error(mu, residual) < _AIM:
                break
            smooth = self._precondition(residual, psi, mu)
            direction, size = -smooth, np.vdot(residual, smooth).real
            if old is not None:  # Polak and Ribière's rule.
                direction += max(0, (size - np.vdot(old[0], smooth).real) / old[1]) * old[2]
            direction = direction if np.vdot(direction, residual).real < 0 else -smooth
            direction = direction - complex(np.vdot(psi, direction)) * psi
            psi, old = self._lowest_along(psi, direction, residual, mu), (residual, size, direction)
        return psi

    def continued(self, level: Array, number: int) -> Array:
        """Follow a level of H while the interaction grows from 0."""
        matrix, psi, done, step = self.H.to_array(), level.real, 0.0, 1.0
        if abs(matrix.imag).max() > 1e-12 * self._unit:
            raise ValueError(
                f"Excited states of a condensate need a real {self._name}. Ask for k=1."
            )
        while done < 1 and step > 1e-6:
            share = min(1.0, done + step)
            if (found := self._newton(matrix.real, psi, share * self._g)) is None:
                step /= 4
            else:
                psi, done, step = found, share, 2 * step
        if done < 1:
            raise ValueError(
                f"Level {number} of {self._name} has a stationary state only up to {done:.0%} of "
                "the interaction, where its branch ends. Ask for fewer states."
            )
        return psi + 0j

    def _density(self, a: Array, b: Array) -> Array:
        """Return ``Re(conj(a) b)``, with the sum over levels on each."""
        return self._embedding.spread(self._embedding.by_level((a.conj() * b).real).sum(axis=0))

    def _residual(self, psi: Array, g: float) -> tuple[float, Array]:
        image = self.H.apply(psi[:, None])[:, 0] + g * self._density(psi, psi) * psi
        return (mu := float(np.vdot(psi, image).real)), image - mu * psi

    def _error(self, mu: float, residual: Array) -> float:
        return float(np.linalg.norm(residual / self._walls) / (self._unit + abs(mu)))

    def _start(self, psi: Array) -> Array:
        """An attraction may break a symmetry of H, so it gets a slight bump beside the middle."""
        if self._g > 0:
            return psi + 0j
        mesh = self._embedding.mesh
        pairs = zip(mesh.positions(), mesh.axes, strict=True)
        bump = np.prod(
            [np.exp(-((4 * (x - a) / (b - a) - 2.0001) ** 2)) for x, (a, b, _) in pairs], 0
        )
        psi = psi * self._embedding.spread(1 + 0.1 * bump.ravel())
        return psi / np.linalg.norm(psi) + 0j

    def _precondition(self, residual: Array, psi: Array, mu: float) -> Array:
        mean_field, T = self._g * self._density(psi, psi), self._T - self._T.min()
        floor = (self._V + np.minimum(mean_field, 0)).min() + self._T.min()
        shift = max(mu - floor, self._unit / max(self._embedding.mesh.shape) ** 2)
        walls = 1 / np.sqrt(shift + (V := self._V + mean_field) - V.min())[:, None]
        inverse = GridData(self._embedding, 1 / (shift + T), 0)
        return (walls * inverse.apply(walls * residual[:, None]))[:, 0]

    def _lowest_along(self, psi: Array, direction: Array, residual: Array, mu: float) -> Array:
        """Go to the first minimum of the energy on a great circle.

        Steps are short, so that they do not leap over the barrier that holds an attractive cloud.
        """
        p = direction / np.linalg.norm(direction)
        rho, mixed, other = self._density(psi, psi), self._density(psi, p), self._density(p, p)
        slope = np.vdot(p, residual).real
        bend = np.vdot(p, self.H.apply(p[:, None])[:, 0] + (self._g * rho - mu) * p).real
        parts = np.array([other - rho, 2 * mixed])
        gram = self._g * parts @ parts.T / self._embedding.levels

        def derivative(angle: float) -> float:
            sin, cos = np.sin(2 * angle), np.cos(2 * angle)
            change = np.array([np.sin(angle) ** 2, sin / 2])  # Of the density, in its two parts.
            return 2 * slope * cos + bend * sin + change @ gram @ [sin, cos]

        angle = _LARGEST_TURN
        if derivative(0) < 0 < derivative(angle):
            angle = optimize.brentq(derivative, 0, angle, xtol=1e-300, rtol=1e-6, disp=False)
        psi = np.cos(angle) * psi + np.sin(angle) * p
        return psi / np.linalg.norm(psi)

    def _newton(self, matrix: Array, start: Array, g: float) -> Array | None:
        """Return the solution near `start`, or None if there is none to be had quickly."""
        psi, scales = start, np.append(1 / np.sqrt(self._unit * self._walls), self._unit**0.5)
        for _ in range(10):
            mu, residual = self._residual(psi, g)
            if self._error(mu, residual) < _AIM:
                return psi
            inner = matrix + np.diag(3 * g * psi**2 - mu)
            jacobian = scales[:, None] * np.block([[inner, psi[:, None]], [psi, 0]]) * scales
            step = scales * _solved(jacobian, scales * np.append(residual.real, 0))
            psi = (psi - step[:-1]) / np.linalg.norm(psi - step[:-1])
            if not psi @ start > 0.97:  # It might end on another branch.
                return None
        return psi if self._error(*self._residual(psi, g)) < _ACCEPTED / 10 else None


def _solved(matrix: Array, right: Array) -> Array:
    """A symmetry, as that of a ring, makes the matrix singular. Any solution then serves."""
    with warnings.catch_warnings(), contextlib.suppress(linalg.LinAlgError, linalg.LinAlgWarning):
        warnings.simplefilter("error", linalg.LinAlgWarning)
        return linalg.solve(matrix, right, assume_a="sym")
    return linalg.lstsq(matrix, right, cond=1e-12)[0]
