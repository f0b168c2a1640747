"""The lowest eigenstates of T(k) + V(x), and the stationary states of a condensate.

`_Shifted` solves the linear problem. It diagonalises the matrix of a small grid, and on a large one
uses Davidson's method, which only applies H to vectors.

`_GrossPitaevskii` solves ``(H + g |psi|**2) psi = mu psi``. It finds the ground state by
preconditioned conjugate gradients on the unit sphere. It finds an excited state by following a
level of H with Newton's method, while g grows from 0.
"""

import numpy as np
from qutip import Qobj

from .._numerics import eigensolvers
from .._numerics.eigensolvers import DIRECT_UP_TO, as_kets, eigenpairs
from .._utils import Array, qobjs, warn
from .data import LARGEST_MATRIX, GridData
from .mesh import LEAK, at_highest_momenta

# Potentials are cut off at this multiple of the range of T. Higher walls act the same, and
# overflow.
_HIGHEST_WALL = 1e30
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
    return _Shifted(data, name).levels(count)


class _Shifted:
    """The eigenproblem of ``S = (H - offset) / unit``, for H = T(k) + V(x).

    The offset lies just below the spectrum, so that S is positive definite, and the unit is the
    range of T. The solvers then make errors that are small beside the lowest levels, however high V
    is elsewhere. `T` and `V` are the diagonals of S, and `gap` is about the level spacing of a free
    particle in this unit.
    """

    def __init__(self, H: GridData, name: str) -> None:
        assert H.embedding is not None
        self.grid, self.name = H.embedding, name
        T, V = H.kinetic.real, H.potential.real
        low_T, low_V = (np.array([T, V]) - H.radii()).min(axis=1)
        self.unit = (T.max() - low_T) or abs(H.interaction) or np.ptp(V) or 1.0
        self.gap = 1 / max(self.grid.mesh.shape) ** 2
        self.offset = low_T + low_V - self.gap * self.unit
        self.T = (T - low_T) / self.unit
        self.V = np.minimum(V - low_V, _HIGHEST_WALL * self.unit) / self.unit + self.gap
        self.S = GridData(self.grid, self.T, self.V, H.map(lambda part: part / self.unit).couplings)
        self.is_real = abs(self.S.conj().flat() - self.S.flat()).max() <= 1e-14

    def levels(self, count: int) -> tuple[Array, Array]:
        """Return the `count` lowest energies of H, and the eigenvectors, of shape (size, count).

        Raise ValueError if the iteration does not converge, or if the residuals show that rounding
        hides a level.
        """
        size, axes, found = len(self.V), len(self.grid.mesh.shape), None
        if size > max((2 if axes == 1 else 1) * DIRECT_UP_TO, 12 * count):
            # Where the matrix is a fallback, iterate for about as long as diagonalising it takes.
            has_fallback = axes == 1 and size <= LARGEST_MATRIX
            most = size**2 / 2000 if has_fallback else 3000 * (count + 5)
            noise = np.random.default_rng(0).normal(size=(size, count + max(2, count // 4)))
            start = self.precondition(noise, noise, self.gap)
            found = eigensolvers.davidson(self.apply, self.precondition, start, count, most)
            if found is None and not has_fallback:
                raise self._error("did not converge")
        values, vectors = found or eigensolvers.by_inverse(self.apply(np.eye(size)), count)
        residuals = (self.apply(vectors) - values * vectors) / np.sqrt(1 + self.V)[:, None]
        if not np.linalg.norm(residuals, axis=0).max() + 1e-16 * values[-1] < 1e-6:
            raise self._error("are lost in rounding")
        return self.offset + self.unit * values, vectors

    def apply(self, columns: Array) -> Array:
        """Return ``S @ columns``, as a real array if S is real."""
        out = self.S.apply(columns)
        return out.real if self.is_real else out

    def precondition(self, residuals: Array, vectors: Array, level: float) -> Array:
        """Apply an approximate inverse of S to the `residuals` of the trial eigenvectors `vectors`.

        Both have the shape (size, any). It damps the parts with more kinetic energy than a state
        with the eigenvalue `level` has, and those where V exceeds that eigenvalue.
        """
        kinetic = max(level - (self.V @ abs(vectors) ** 2).min(), self.gap)
        w = 1 / np.sqrt(1 + np.maximum(self.V - level, 0) / np.sqrt(kinetic))[:, None]
        out = self.damp(residuals, kinetic, w)
        return out.real if self.is_real else out

    def damp(self, columns: Array, shift: float, w: Array) -> Array:
        """Return ``w (T + shift)**-1 w @ columns``, for weights w(x) of shape (size, 1)."""
        return w * GridData(self.grid, 1 / (self.T + shift), 0).apply(w * columns)

    def _error(self, fault: str) -> ValueError:
        """Return the error that the levels have this `fault`, with the ranges of V and T."""
        low, high = (self.offset + self.unit * v for v in (self.V.min(), self.V.max()))
        return ValueError(
            f"The levels of {self.name} {fault}: its potential ranges from {low:.3g} to "
            f"{high:.3g}, while the grid holds kinetic energies up to {self.unit:.3g}. Soften "
            "any singularity or keep it between the points, and ask for no level inside a wall."
        )


def stationary_states(H: Qobj, count: int, name: str) -> tuple[Array, list[Qobj]]:
    """Return the `count` lowest chemical potentials of a condensate, and its stationary kets.

    Excited states need the dense matrix, and so a 1D grid with no internal levels. On such a grid,
    warn if a state grows out of a degenerate level. `name` is what errors call H.
    """
    qobjs.hermitian(H, name, "Take the states of its Hermitian part, with a real interaction.")
    equation, grid = _GrossPitaevskii(H.data, name), H.data.embedding
    is_line = len(grid.mesh.shape) == grid.levels == 1 and grid.points <= LARGEST_MATRIX
    if count > 1 and not is_line:
        raise ValueError(
            f"With grid.interaction, excited states need one axis of at most {LARGEST_MATRIX} "
            f"points and no internal levels, but {name} has dims {H.dims}. Ask for k=1."
        )
    if count > 1 and not equation.is_real:
        raise ValueError(f"Excited states of a condensate need a real {name}. Ask for k=1.")
    try:  # One more level shows whether the last has a partner.
        energies, levels = eigenpairs(H.data.linearised(), min(count + is_line, H.shape[0]), name)
    except ValueError:  # That one may lie inside a wall.
        energies, levels = eigenpairs(H.data.linearised(), count, name)
    states = [equation.ground_state(levels[:, 0])]
    states += [equation.excited_state(levels[:, n].real, n) for n in range(1, count)]
    potentials = np.array([equation.chemical_potential(psi) for psi in states])
    close = 1e-9 * np.ptp(energies) + 1e-13 * (equation.unit + abs(energies).max())
    for n in np.flatnonzero(np.diff(energies) <= close)[:1]:
        warn(
            f"Level {n} of {name} is degenerate without the interaction (energy {energies[n]:g}), "
            "so its stationary state is one of several. Another may lie lower, such as one that "
            "circulates on a ring. Split the levels with a potential, or give the ket yourself."
        )
    return potentials, as_kets(np.transpose(states), H)


class _GrossPitaevskii(_Shifted):
    """The stationary Gross-Pitaevskii equation ``(S + g |psi|**2) psi = mu psi``.

    S is the shifted linear part of H, and g and mu are in its unit. A state psi is a vector of
    shape (size,) with norm 1, and ``|psi|**2`` is the probability at each point, summed over the
    internal levels.
    """

    def __init__(self, H: GridData, name: str) -> None:
        super().__init__(H, name)
        self.g = H.interaction.real / self.unit

    def chemical_potential(self, psi: Array) -> float:
        """Return the chemical potential of a stationary state `psi`, in the units of H.

        Raise ValueError if the state does not solve the equation, or if an attraction has collapsed
        it to the grid's spacing.
        """
        leak = at_highest_momenta(self.grid.mesh, self.grid.by_level(psi[None]))
        if self.g < 0 and leak > LEAK:
            raise ValueError(
                f"The attractive condensate of {self.name} collapses: it shrinks to the grid's "
                f"spacing, with {leak:.1e} at the highest momenta. Weaken the attraction, or if "
                "the state is only narrow, use more points."
            )
        mu, _, error = self._residual(psi, self.g)
        if not error < _ACCEPTED:
            raise ValueError(
                f"A stationary state of {self.name} did not converge: its relative residual is "
                f"{error:.1e}. Soften any singularity, or ask for fewer states."
            )
        return self.offset + self.unit * mu

    def ground_state(self, psi: Array) -> Array:
        """Minimise the energy ``<S> + g/2 sum |psi|**4``, from the ground state `psi` of S on.

        The directions follow the rule of Polak and Ribière. The result may not have converged;
        `chemical_potential` checks that.
        """
        if self.g < 0:  # It may break a symmetry of H, so add a slight bump just off the middle.
            pairs = zip(self.grid.mesh.positions(), self.grid.mesh.axes, strict=True)
            squares = sum((4 * (x - a) / (b - a) - 2.0001) ** 2 for x, (a, b, _) in pairs)
            psi = psi * self.grid.spread(1 + 0.1 * np.exp(-squares).ravel())
        direction, last_residual, last_size = 0 * psi, 0 * psi, 1.0
        for n in range(_MOST_ITERATIONS):
            psi = psi / np.linalg.norm(psi)
            # A cloud that swells traps dark solitons, which hardly move. Its modulus has none.
            if n % 10 == 0 and self._energy(abs(psi)) < self._energy(psi) - 1e-6 * self.gap:
                psi, direction = abs(psi), 0 * psi
            mu, residual, error = self._residual(psi, self.g)
            if error < _TOLERANCE:
                break
            damped = self._preconditioned(residual, psi, mu)
            beta = max(0, np.vdot(residual - last_residual, damped).real / last_size)
            direction = beta * direction - damped
            if np.vdot(direction, residual).real >= 0:
                direction = -damped
            direction = direction - np.vdot(psi, direction) * psi
            psi = self._step(psi, direction / np.linalg.norm(direction), residual, mu)
            last_residual, last_size = residual, float(np.vdot(residual, damped).real)
        return psi

    def excited_state(self, psi: Array, number: int) -> Array:
        """Return the stationary state that grows out of the eigenvector `psi` of a real S.

        The interaction is raised from 0 to g in steps, which shrink where Newton's method fails.
        `number` is the level's index, for the error if its branch of solutions ends before g.
        """
        matrix, done, step = self.S.to_array().real, 0.0, 1.0
        while step > 1e-6:
            share = min(1.0, done + step)
            if (found := self._newton(matrix, psi, share * self.g)) is None:
                step /= 4
            elif share == 1:
                return found
            else:
                psi, done, step = found, share, 2 * step
        raise ValueError(
            f"Level {number} of {self.name} has a stationary state only up to {done:.0%} of "
            "the interaction, where its branch ends. Ask for fewer states."
        )

    def _residual(self, psi: Array, g: float) -> tuple[float, Array, float]:
        """Return mu, the residual ``(S + g |psi|**2 - mu) psi``, and that residual's relative norm.

        In the norm, points inside high walls count for less, since rounding is larger there.
        """
        image = self.S.apply(psi[:, None])[:, 0] + g * self.grid.density(psi) * psi
        mu = float(np.vdot(psi, image).real)
        residual = image - mu * psi
        return mu, residual, float(np.linalg.norm(residual / (1 + self.V))) / (1 + abs(mu))

    def _energy(self, psi: Array) -> float:
        """Return the energy ``<S> + g/2 sum |psi|**4`` of a state."""
        return self._residual(psi, self.g / 2)[0]

    def _preconditioned(self, residual: Array, psi: Array, mu: float) -> Array:
        """Precondition a residual by ``w (shift + T)**-1 w``, with ``w = (shift + U)**(-1/2)``.

        U is the potential with the mean field, counted from its minimum. The shift is about the
        height of `mu` above the bottom of the potential.
        """
        U = self.V + self.g * self.grid.density(psi)
        shift = max(mu - np.minimum(U, self.V).min(), self.gap)
        return self.damp(residual[:, None], shift, 1 / np.sqrt(shift + U - U.min())[:, None])[:, 0]

    def _step(self, psi: Array, p: Array, residual: Array, mu: float) -> Array:
        """Return ``cos(angle) psi + sin(angle) p``, where the energy is least to second order.

        `p` is a direction of descent with norm 1, orthogonal to `psi`. The angle is at most
        `_LARGEST_ANGLE`, so that a step does not leap over the barrier that keeps an attractive
        cloud from collapsing.
        """
        mean_field = self.g * (self.grid.density(psi) * p + 2 * self.grid.density(psi, p) * psi)
        curvature = np.vdot(p, self.S.apply(p[:, None])[:, 0] + mean_field).real - mu
        descent = -float(np.vdot(p, residual).real)
        angle = descent / curvature if descent < _LARGEST_ANGLE * curvature else _LARGEST_ANGLE
        return np.cos(angle) * psi + np.sin(angle) * p

    def _newton(self, matrix: Array, start: Array, g: float) -> Array | None:
        """Return the real stationary state near `start` at the interaction `g`, by Newton's method.

        `matrix` is the dense S. The Jacobian is bordered by psi, which keeps each step orthogonal
        to it. The result is None if ten steps do not converge, or if they lead far from `start`.
        """
        psi = start
        scales = 1 / np.append(1 + self.V, 1)  # They bring rows in high walls to size 1.
        for _ in range(10):
            mu, residual, error = self._residual(psi, g)
            if error < _TOLERANCE:
                return psi
            # Without the tiny shift, a symmetry such as a ring's rotation would make it singular.
            inner = matrix + np.diag(3 * g * psi**2 - mu + 1e-5 * self.gap)
            jacobian = np.block([[inner, psi[:, None]], [psi, 0]])
            step = np.linalg.solve(scales[:, None] * jacobian, scales * np.append(residual.real, 0))
            psi = (psi - step[:-1]) / np.linalg.norm(psi - step[:-1])
            if not psi @ start > 0.97:  # So far from the start, it might end on another branch.
                return None
        return psi if self._residual(psi, g)[2] < _ACCEPTED / 10 else None
