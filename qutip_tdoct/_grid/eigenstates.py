"""The lowest eigenstates of T(k) + V(x), and the stationary states of a condensate.

`_ShiftedHamiltonian` solves the linear problem. It diagonalises the matrix of a small grid, and on
a large one uses Davidson's method, which only applies H to vectors.

`_GrossPitaevskii` solves ``(H + g |psi|**2) psi = mu psi``. It finds the ground state by
preconditioned conjugate gradients on the unit sphere. It finds an excited state by following a
level of H with Newton's method, while g grows from 0.
"""

import contextlib
import warnings
from typing import Any

import numpy as np
from qutip import Qobj
from scipy import linalg, optimize

from .._numerics import eigensolvers
from .._numerics.eigensolvers import DIRECT_UP_TO, as_kets, eigenpairs
from .._utils import Array, qobjs, warn
from .data import LARGEST_MATRIX, GridData
from .mesh import LEAK, at_highest_momenta

#  Potentials are cut off at this multiple of the range of T. Higher walls act the same, and
# overflow.
HIGHEST_WALL = 1e30
# The relative residual of a stationary state at which the search stops, and the largest accepted.
_TOLERANCE, _ACCEPTED = 1e-13, 1e-9
# Limits of the search for the ground state: its iterations, and the angle of one step in radians.
_MOST_ITERATIONS, _LARGEST_ANGLE = 5000, 0.1


@eigenpairs.register(GridData)
def _grid_eigenpairs(data: GridData, count: int, name: str) -> tuple[Array, Array]:
    """Return the `count` lowest eigenvalues of T(k) + V(x), and the eigenvectors as columns.

    With no T the matrix is sparse, and the general solver takes it. `name` is what errors call the
    operator.
    """
    data.require_linear()
    if data.is_local:
        return eigenpairs.dispatch(object)(data, count, name)
    return _ShiftedHamiltonian(data, name).levels(count)


class _ShiftedHamiltonian:
    """The eigenproblem of ``S = (H - offset) / unit``, for H = T(k) + V(x).

    The offset lies just below the spectrum, so that S is positive definite, and the unit is the
    range of T. The solvers then make errors that are small beside the lowest levels, however high V
    is elsewhere.
    """

    def __init__(self, H: GridData, name: str) -> None:
        assert H.embedding is not None
        self._embedding, self._grid, self._name = H.embedding, H.embedding.mesh, name
        T, V = H.kinetic.real, H.potential.real
        low_T, low_V = ((part - radii).min() for part, radii in zip((T, V), H.radii(), strict=True))
        self._unit = (T.max() - low_T) or np.ptp(V) or 1.0
        self._gap = 1 / max(self._grid.shape) ** 2  # About a free particle's level spacing.
        self._offset = low_T + low_V - self._gap * self._unit
        self._T = (T - low_T) / self._unit
        self._V = np.minimum(V - low_V, HIGHEST_WALL * self._unit) / self._unit + self._gap
        self._S = GridData(
            H.embedding, self._T, self._V, H.map(lambda part: part / self._unit).couplings
        )
        self._real = abs(self._S.conj().flat() - self._S.flat()).max() <= 1e-14

    def levels(self, count: int) -> tuple[Array, Array]:
        """Return the `count` lowest energies of H, and the eigenvectors, of shape (size, count).

        Raise ValueError if the iteration does not converge, or if the residuals show that rounding
        hides a level.
        """
        size, found = len(self._V), None
        direct = size <= (2 if len(self._grid.shape) == 1 else 1) * DIRECT_UP_TO
        if not direct and 12 * count < size:
            # Where the matrix is a fallback, iterate for about as long as diagonalising it takes.
            most_products = size**2 / 2000 if self._may_build_matrix() else 3000 * (count + 5)
            block = count + max(2, count // 4)
            start = np.random.default_rng(0).normal(size=(size, block))
            start = self._damp(start + (0 if self._real else 0j), self._gap, self._gap)
            found = eigensolvers.davidson(
                self._apply, self._precondition, start, count, most_products
            )
            if found is None and not self._may_build_matrix():
                raise ValueError(self._error_message("did not converge"))
        eigenvalues, vectors = found or eigensolvers.by_inverse(self._apply(np.eye(size)), count)
        energies = self._offset + self._unit * eigenvalues
        residuals = (self._apply(vectors) - eigenvalues * vectors) / np.sqrt(1 + self._V)[:, None]
        if not np.linalg.norm(residuals, axis=0).max() + 1e-16 * eigenvalues[-1] < 1e-6:
            raise ValueError(self._error_message("are lost in rounding"))
        return energies, vectors

    def _may_build_matrix(self) -> bool:
        """Tell whether the dense matrix may be diagonalised if the iteration fails: on a modest 1D
        grid.
        """
        return len(self._grid.shape) == 1 and len(self._V) <= LARGEST_MATRIX

    def _apply(self, columns: Array) -> Array:
        """Return ``S @ columns``, as a real array if S is real."""
        out = self._S.apply(columns)
        return out.real if self._real else out

    def _precondition(self, residuals: Array, vectors: Array, level: float) -> Array:
        """Apply an approximate inverse of S to the `residuals` of the trial eigenvectors `vectors`.

        Both have the shape (size, any). `level` is the eigenvalue of S that the approximation is
        tuned to.
        """
        kinetic = level - (self._V @ abs(vectors) ** 2).min()
        return self._damp(residuals, max(min(kinetic, level), self._gap), level)

    def _damp(self, columns: Array, kinetic: float, level: float) -> Array:
        """Damp the parts of `columns` with more than this `kinetic` energy, or where V exceeds
        `level`.

        This applies ``w (T + kinetic)**-1 w``, where w(x) is 1 for V(x) <= level and falls off
        above.
        """
        walls = 1 / np.sqrt(1 + np.maximum(self._V - level, 0) / np.sqrt(kinetic))[:, None]
        out = walls * GridData(self._embedding, 1 / (self._T + kinetic), 0).apply(walls * columns)
        return out.real if self._real else out

    def _error_message(self, fault: str) -> str:
        """Return the message that the levels have this `fault`, with the ranges of V and T."""
        low, high = (self._offset + self._unit * v for v in (self._V.min(), self._V.max()))
        return (
            f"The levels of {self._name} {fault}: its potential ranges from {low:.3g} to "
            f"{high:.3g}, while the grid holds kinetic energies up to {self._unit:.3g}. Soften "
            "any singularity or keep it between the points, and ask for no level inside a wall."
        )


def stationary_states(H: Qobj, count: int, name: str) -> tuple[Array, list[Qobj]]:
    """Return the `count` lowest chemical potentials and stationary kets of an H with an
    interaction.

    Excited states need the dense matrix, and so a 1D grid with no internal levels. `name` is what
    errors call H. On such a grid, warn if a state grows out of a degenerate level.
    """
    qobjs.hermitian(H, name, "Take the states of its Hermitian part, with a real interaction.")
    equation, grid = _GrossPitaevskii(H.data, name), H.data.embedding
    is_line = len(grid.mesh.shape) == grid.levels == 1 and grid.points <= LARGEST_MATRIX
    if count > 1 and not is_line:
        raise ValueError(
            f"With grid.interaction, excited states need one axis of at most {LARGEST_MATRIX} "
            f"points and no internal levels, but {name} has dims {H.dims}. Ask for k=1."
        )
    try:  # One more level shows whether the last has a partner.
        energies, levels = eigenpairs(equation.H, min(count + is_line, H.shape[0]), name)
    except ValueError:  # That one may lie inside a wall.
        energies, levels = eigenpairs(equation.H, count, name)
    states = [
        equation.ground_state(levels[:, 0]),
        *map(equation.excited_state, levels.T[1:], range(1, count)),
    ]
    potentials = np.array(list(map(equation.chemical_potential, states)))
    close = 1e-9 * np.ptp(energies) + 1e-13 * (np.ptp(H.data.kinetic.real) + abs(energies).max())
    for n in np.flatnonzero(np.diff(energies) <= close)[:1]:
        warn(
            f"Level {n} of {name} is degenerate without the interaction (energy {energies[n]:g}), "
            "so its stationary state is one of several. Another may lie lower, such as one that "
            "circulates on a ring. Split the levels with a potential, or give the ket yourself."
        )
    return potentials, as_kets(np.transpose(states), H)


class _GrossPitaevskii:
    """The stationary Gross-Pitaevskii equation ``(H + g |psi|**2) psi = mu psi``.

    The attribute `H` is the linear part T(k) + V(x). A state psi is a vector of shape (size,) with
    norm 1, and ``|psi|**2`` is the probability at each point, summed over the internal levels.
    """

    def __init__(self, data: GridData, name: str) -> None:
        assert data.embedding is not None
        self._name, self._embedding, self._g = name, data.embedding, data.interaction.real
        self._T, V = data.kinetic.real, data.potential.real
        self._unit = np.ptp(self._T) or abs(self._g)
        self._V = np.minimum(V, V.min() + HIGHEST_WALL * self._unit)
        self.H = GridData(data.embedding, self._T, self._V, data.couplings)
        self._wall_heights = (
            1 + (self._V - V.min()) / self._unit
        )  # Rounding errors grow in proportion.

    def chemical_potential(self, psi: Array) -> float:
        """Return the chemical potential mu of a stationary state `psi`, after checking the state.

        Raise ValueError if it does not solve the equation, or if an attraction has collapsed it to
        the grid's spacing.
        """
        grid = self._embedding
        if self._g < 0 and (leak := at_highest_momenta(grid.mesh, grid.by_level(psi[None]))) > LEAK:
            raise ValueError(
                f"The attractive condensate of {self._name} collapses: it shrinks to the grid's "
                f"spacing, with {leak:.1e} at the highest momenta. Weaken the attraction, or if "
                "the state is only narrow, use more points."
            )
        mu, residual = self._residual(psi, self._g)
        if not (error := self._relative_residual(mu, residual)) < _ACCEPTED:
            raise ValueError(
                f"A stationary state of {self._name} did not converge: its relative residual is "
                f"{error:.1e}. Soften any singularity, or ask for fewer states."
            )
        return mu

    def ground_state(self, psi: Array) -> Array:
        """Minimise the energy ``<H> + g/2 sum |psi|**4`` over states of norm 1, starting near
        `psi`.

        The result may not have converged; `chemical_potential` checks that.
        """
        previous: Any = None
        psi = self._initial_state(psi)
        for _ in range(_MOST_ITERATIONS):
            mu, residual = self._residual(psi, self._g)
            if self._relative_residual(mu, residual) < _TOLERANCE:
                break
            damped = self._precondition(residual, psi, mu)
            direction, size = -damped, np.vdot(residual, damped).real
            if (
                previous is not None
            ):  # Polak and Ribière's rule, with the last residual, size, direction.
                direction += (
                    max(0, (size - np.vdot(previous[0], damped).real) / previous[1]) * previous[2]
                )
            direction = direction if np.vdot(direction, residual).real < 0 else -damped
            direction = direction - complex(np.vdot(psi, direction)) * psi
            psi, previous = (
                self._line_search(psi, direction, residual, mu),
                (residual, size, direction),
            )
        return psi

    def excited_state(self, level: Array, number: int) -> Array:
        """Return the stationary state that grows out of the eigenvector `level` of a real H.

        The interaction is raised from 0 to g in steps, which shrink where Newton's method fails.
        `number` is the level's index, for the error if its branch of solutions ends before g.
        """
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
        """Return ``Re(conj(a) b)`` at each point, summed over the levels and repeated on each."""
        return self._embedding.spread(self._embedding.by_level((a.conj() * b).real).sum(axis=0))

    def _residual(self, psi: Array, g: float) -> tuple[float, Array]:
        """Return ``mu = <psi|H + g |psi|**2|psi>`` and the rest ``(H + g |psi|**2 - mu) psi``."""
        image = self.H.apply(psi[:, None])[:, 0] + g * self._density(psi, psi) * psi
        return (mu := float(np.vdot(psi, image).real)), image - mu * psi

    def _relative_residual(self, mu: float, residual: Array) -> float:
        """Return the norm of `residual`, divided by the range of T plus ``|mu|``.

        Points inside high walls count for less, since rounding errors are larger there.
        """
        return float(np.linalg.norm(residual / self._wall_heights) / (self._unit + abs(mu)))

    def _initial_state(self, psi: Array) -> Array:
        """Return the state from which the minimisation starts, given the ground state `psi` of H.

        An attraction may break a symmetry of H. So in that case the state gets a slight bump, just
        beside the middle of the grid.
        """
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
        """Apply ``w (shift + T)**-1 w`` to `residual`, with ``w = (shift + V + g
        |psi|**2)**(-1/2)``.

        T and the total potential are counted from their minima, and the shift is about the height
        of `mu` above them.
        """
        mean_field, T = self._g * self._density(psi, psi), self._T - self._T.min()
        floor = (self._V + np.minimum(mean_field, 0)).min() + self._T.min()
        shift = max(mu - floor, self._unit / max(self._embedding.mesh.shape) ** 2)
        walls = 1 / np.sqrt(shift + (V := self._V + mean_field) - V.min())[:, None]
        inverse = GridData(self._embedding, 1 / (shift + T), 0)
        return (walls * inverse.apply(walls * residual[:, None]))[:, 0]

    def _line_search(self, psi: Array, direction: Array, residual: Array, mu: float) -> Array:
        """Return the first minimum of the energy along ``cos(angle) psi + sin(angle) p``.

        Here p is `direction` normalised, which must be orthogonal to `psi`. The angle is at most
        `_LARGEST_ANGLE`, so that a step does not leap over the barrier that keeps an attractive
        cloud from collapsing.
        """
        p = direction / np.linalg.norm(direction)
        rho, mixed, other = self._density(psi, psi), self._density(psi, p), self._density(p, p)
        gradient = np.vdot(p, residual).real
        curvature = np.vdot(p, self.H.apply(p[:, None])[:, 0] + (self._g * rho - mu) * p).real
        parts = np.array([other - rho, 2 * mixed])
        gram = self._g * parts @ parts.T / self._embedding.levels

        def derivative(angle: float) -> float:
            """Return the derivative of the energy by the angle."""
            sin, cos = np.sin(2 * angle), np.cos(2 * angle)
            change = np.array(
                [np.sin(angle) ** 2, sin / 2]
            )  # The density changes by change @ parts.
            return 2 * gradient * cos + curvature * sin + change @ gram @ [sin, cos]

        angle = _LARGEST_ANGLE
        if derivative(0) < 0 < derivative(angle):
            angle = optimize.brentq(derivative, 0, angle, xtol=1e-300, rtol=1e-6, disp=False)
        psi = np.cos(angle) * psi + np.sin(angle) * p
        return psi / np.linalg.norm(psi)

    def _newton(self, matrix: Array, start: Array, g: float) -> Array | None:
        """Return the real stationary state near `start` at the interaction `g`, by Newton's method.

        `matrix` is the dense, real H. The Jacobian is bordered by psi, which keeps each step
        orthogonal to it. The result is None if ten steps do not converge, or if they lead far from
        `start`.
        """
        psi, scales = (
            start,
            np.append(1 / np.sqrt(self._unit * self._wall_heights), self._unit**0.5),
        )
        for _ in range(10):
            mu, residual = self._residual(psi, g)
            if self._relative_residual(mu, residual) < _TOLERANCE:
                return psi
            inner = matrix + np.diag(3 * g * psi**2 - mu)
            jacobian = scales[:, None] * np.block([[inner, psi[:, None]], [psi, 0]]) * scales
            step = scales * _solve_symmetric(jacobian, scales * np.append(residual.real, 0))
            psi = (psi - step[:-1]) / np.linalg.norm(psi - step[:-1])
            if not psi @ start > 0.97:  # So far from the start, it might end on another branch.
                return None
        return psi if self._relative_residual(*self._residual(psi, g)) < _ACCEPTED / 10 else None


def _solve_symmetric(matrix: Array, right: Array) -> Array:
    """Solve ``matrix @ x = right`` for a symmetric matrix, by least squares if it is singular.

    A symmetry of the problem, such as a ring's rotation, makes Newton's matrix singular. Any
    solution then serves.
    """
    with warnings.catch_warnings(), contextlib.suppress(linalg.LinAlgError, linalg.LinAlgWarning):
        warnings.simplefilter("error", linalg.LinAlgWarning)
        return linalg.solve(matrix, right, assume_a="sym")
    return linalg.lstsq(matrix, right, cond=1e-12)[0]
