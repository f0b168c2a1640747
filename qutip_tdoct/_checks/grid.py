"""Checks of a run on a grid: its ends, its spacing, and what its mask or its absorber reflects."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._grid.data import as_grid_data
from .._grid.finer import NoFinerGrid
from .._grid.mesh import LEAK, Embedding, Mesh, at_highest_momenta, at_open_ends
from .._problem.refine import measure_on_finer_grid
from .._propagation.kernels.grids.dynamics import GridDynamics
from .._results.trajectory import Trajectory
from .._utils import Array, machine
from . import GRID_ERROR, GRID_NOTE, STEP_ERROR, Finding, Outcome
from .refinement import Refined, compare, harmless, is_misleading

_ABSORBED_LEAK = 1e-2  # In place of `LEAK`, at an end on which H has an absorber.
_FRAMES = 100  # The states, evenly spread over the run, that the cheap tests look at.
# The relative error of J1 from the grid's spacing is taken to be below this many times the time
# integral of the kinetic energy in the highest momenta, which `_phase_at_top_momenta` gives.
_UNSEEN = 300
# A bound on the relative error below the first of these always spares the finer grid, and one above
# the second never does. In between it must be a hundredth of an error that would get a warning.
_SPARED = 1e-6, 1e-4
_REMOVED = 0.85  # Twice the points remove 3 / 4 of the error at a pole, and all for a smooth well.
# The reflected probability that gets a warning, and the one at which its remedy aims.
_REFLECTED, _HARMLESS = 1e-2, 2e-3
_LEAST_ABSORBED = 0.05  # The share of what arrives that an end is taken to absorb in any case.
_NEAR_END = 8  # The fewest points at an end from which the momentum of what arrives is taken.
_SLICES = 200  # Of constant potential, into which an absorber is cut to find what it reflects.


def edges(outcome: Outcome) -> Iterator[Finding]:
    """Find a state that reaches the ends of its grid, in position or in momentum."""
    trajectory, layout = outcome.trajectory, outcome.trajectory.problem.layout
    for embedding in () if layout.mixed else trajectory.problem.statement.embeddings:
        mesh, frames = embedding.mesh, trajectory.frames.reshape(-1, layout.blocks, layout.block)
        states = embedding.by_level(frames).reshape(
            len(frames) * layout.states, -1, embedding.points
        )
        leaks = (at_open_ends(mesh, states) * np.equal(mesh.mask_ends, 0)).sum(axis=2).max(axis=0)
        if (leaks > np.where(_absorbs(trajectory, embedding), _ABSORBED_LEAK, LEAK)).any():
            warning = (
                f"The density reaches the edge of the grid (probability {leaks.max():.1e}), where "
                "it wraps around. Widen the grid, or give it an absorber. If it is a ring or a "
                "box, say so with periodic=True or walls=True."
            )
            yield Finding(warning, "edge", leaks.max())
        if (leak := at_highest_momenta(mesh, states)) > LEAK:
            warning = (
                f"The state reaches the grid's highest momenta (probability {leak:.1e}), where "
                "it aliases. Use more grid points."
                + " Shorten the step first: it can scatter the state to such momenta."
                * _is_long(trajectory)
            )
            yield Finding(warning, "momenta", leak, unless=STEP_ERROR, joins=GRID_ERROR)


def _is_long(trajectory: Trajectory) -> bool:
    """Tell whether a split step turns the kinetic phase by over 2 pi, so that energies alias."""
    dynamics = trajectory.problem.system.dynamics
    dt = np.diff(trajectory.problem.system.times).max()
    return isinstance(dynamics, GridDynamics) and bool(dt * dynamics.kinetic.spread() > 2 * np.pi)


def _absorbs(trajectory: Trajectory, embedding: Embedding) -> list[bool]:
    """Tell for each axis whether H damps all that crosses its seam."""
    H, rate = trajectory.problem.H, np.zeros(embedding.levels * embedding.points)
    for part, c in H.terms:
        if (data := as_grid_data(part.data, embedding)) is not None:
            rate -= (c.mean() * data.potential).imag
    rates = embedding.by_level(rate).min(axis=0).reshape(embedding.mesh.shape)
    return [
        bool((rates.take(0, axis) + rates.take(-1, axis) > 0).all()) for axis in range(rates.ndim)
    ]


def spacing(outcome: Outcome) -> Iterator[Finding]:
    """Estimate the error of the spacing, from the same field on a grid with twice the points."""
    trajectory, record, problem = outcome.trajectory, outcome.record, outcome.trajectory.problem
    if not (problem.statement.embeddings and outcome.refines):
        return
    if not (isinstance(trajectory.dynamics, GridDynamics) and problem.statement.embedding):
        yield Finding("", GRID_NOTE, "not checked, since the problem runs as matrices")
        return
    size, allowed = (record.size, harmless(record) / 100) if record else (1.0, np.inf)
    bound = size * _UNSEEN * _phase_at_top_momenta(trajectory, problem.statement.embedding)
    if bound < np.clip(allowed, *np.multiply(size, _SPARED)):
        yield Finding("", GRID_ERROR, bound)
        return
    try:
        memory = machine.budget(outcome.max_memory)
        measured, final, is_interpolated = measure_on_finer_grid(problem, trajectory.field, memory)
    except NoFinerGrid as reason:
        yield Finding("", GRID_NOTE, f"not checked, since {reason}")
        return
    refined = Refined(problem.system, problem.targets, trajectory.field, _REMOVED)
    found = compare(outcome, refined, measured, final)
    note = "of the states alone: some potential is known only on the points, and was interpolated"
    yield Finding("", GRID_NOTE, note * is_interpolated)
    for label, miss, _ in found.large_misses:
        warning = (
            f"The constraint {label!r} relies on the grid's spacing: with twice the points it is "
            f"missed by {miss:.2g}. Use more grid points."
        )
        yield Finding(warning, f"spacing and constraint {label}", miss, unless=STEP_ERROR)
    what = f"J1 = {record.J1:.4g}" if record else "the final state"
    warning = (
        f"The grid's spacing is too coarse: {what} has an error of about {abs(found.error):.2g}, "
        "as twice the points show. Use more grid points. Near a pole or a step of the potential "
        "the error falls only slowly with them."
    ) * is_misleading(found.error, record)
    yield Finding(warning, GRID_ERROR, found.error, STEP_ERROR, abs(found.error) / 10)


def _phase_at_top_momenta(trajectory: Trajectory, grid: Embedding) -> float:
    """Return the time integral of the kinetic energy in the top quarter of any axis's momenta."""
    mesh, problem = grid.mesh, trajectory.problem
    (points, states), momenta = _some_frames(trajectory, grid), mesh.momenta()
    masses = [_dispersion(trajectory, grid, axis, points)[0] for axis in range(len(momenta))]
    energies = sum(k**2 / (2 * mass) for k, mass in zip(momenta, masses, strict=True))
    is_top = (abs(np.stack(momenta, axis=-1)) * mesh.spacing > 0.75 * np.pi).any(axis=-1)
    waves = (abs(mesh.transform(states)) ** 2).sum(axis=(1, 2)).mean(axis=0)
    return (
        waves @ (energies * is_top).ravel() * np.ptp(problem.system.times) / problem.layout.states
    )


def reflection(outcome: Outcome) -> Iterator[Finding]:
    """Find an end of the grid from whose mask or absorber much of what arrives comes back."""
    problem = outcome.trajectory.problem
    for grid in () if problem.layout.mixed else problem.statement.embeddings:
        for axis, end in np.argwhere(np.array(grid.mesh.mask_ends)).tolist():
            yield from _reflection_at(outcome.trajectory, grid, axis, end)


def _reflection_at(
    trajectory: Trajectory, grid: Embedding, axis: int, end: int
) -> Iterator[Finding]:
    """Estimate what the low (0) or the high (1) `end` of an axis reflects, and warn if it is much.

    What is absorbed at each time has some mean kinetic energy, for which the reflection follows
    from the stationary Schrödinger equation. Its wave number is mass times velocity, which in the
    velocity gauge is not the canonical momentum.
    """
    mesh, problem, times = grid.mesh, trajectory.problem, trajectory.problem.system.times
    (points, states), dt = _some_frames(trajectory, grid), np.diff(times).min()
    x, density = mesh.positions()[axis].ravel(), (abs(states) ** 2).sum(axis=(1, 2))
    rate = mesh.rate_at(axis, end, x, problem.statement.mask_step)
    # A split step damps by exp(-rate dt / 2) just before a frame, and again just after it. The cap
    # keeps the far tails of psi0, which has not been damped, from counting.
    loss = 2 * np.sinh(np.minimum(rate * dt, 5)) / dt
    absorbed = density @ loss * np.gradient(times[points]) / problem.layout.states
    if absorbed.sum() < _REFLECTED * _LEAST_ABSORBED:
        return
    mass, at_rest = _dispersion(trajectory, grid, axis, points)
    squares = (mesh.momenta()[axis].ravel() - at_rest[:, None, None, None]) ** 2
    images = mesh.transform(squares * mesh.transform(states), back=True)
    # The rate weights the mean of k**2, but a thin absorber lets too little in to tell it.
    near = _NEAR_END * mesh.spacing[axis]
    is_thin = mesh.width(axis, end) < near
    weights = abs(x - mesh.axes[axis][end]) < near if is_thin else np.minimum(rate, 1 / dt)
    mean = np.einsum("nslp,nslp->np", states.conj(), images).real @ weights
    k = np.sqrt(np.maximum(mean, 0) / np.maximum(density @ weights, 1e-300))
    back = _reflectivity(mesh, axis, end, mass, k, problem.statement.mask_step)
    arriving = absorbed * (k > 0) / np.maximum(1 - back, _LEAST_ABSORBED)
    if (reflected := min(arriving @ back, 1.0)) > _REFLECTED:
        warning = (
            f"The {'absorber' if mesh.is_absorber else 'mask'} reflects about "
            f"{round(100 * reflected, 1):g} % of the state, at the {('low', 'high')[end]} end of "
            f"axis {axis}. {_better_absorber(mesh, axis, end, mass, k, arriving)}"
            + " A mask acts once in each step, so shorter steps make it reflect more."
            * (not mesh.is_absorber)
        )
        yield Finding(warning, "reflection", reflected, STEP_ERROR, reflected / 10)


def _reflectivity(mesh: Mesh, axis: int, end: int, mass: float, k: Array, dt: float) -> Array:
    """Return the probability that comes back from one end, for each of the wave numbers `k`."""
    h = mesh.width(axis, end) / _SLICES
    x = mesh.axes[axis][end] + (1 - 2 * end) * h * (np.arange(_SLICES) + 0.5)
    q = np.sqrt(k**2 + 2j * mass * mesh.rate_at(axis, end, x, dt)[:, None]) + 1e-100
    ratio = np.zeros(len(k), complex)  # psi / psi', inwards from the end, at which psi is 0.
    for own, tangent in zip(q, np.tan(q * h), strict=True):
        ratio = (ratio + tangent / own) / (1 - own * ratio * tangent)
    return abs((1 + 1j * k * ratio) / (1 - 1j * k * ratio)) ** 2


def _better_absorber(
    mesh: Mesh, axis: int, end: int, mass: float, k: Array, arriving: Array
) -> str:
    """Return a sentence with the least width of an absorber that reflects next to nothing.

    `arriving` is the probability that comes to this end with each of the wave numbers `k`. An
    absorber is made for the grid's mass, so that must be about the `mass` which H really has.
    """
    count = len(mesh.shape)
    for fraction in np.ceil(100 * mesh.mask_ends[axis][end] * 1.15 ** np.arange(40)) / 100:
        ends = ((fraction, fraction),) * count
        wider = replace(mesh, masses=(mass,) * count, mask_ends=ends, is_absorber=True)
        if arriving @ _reflectivity(wider, axis, end, mass, k, 1.0) < _HARMLESS:
            break
    how = f"absorber={fraction:g} on this grid, if nothing else lies there"
    return (
        f"An absorber of width {wider.width(axis, end):.3g} would do, which takes "
        f"{how if fraction < 0.8 else 'a wider grid'}."
        + f" Also give the Grid the mass that H has along this axis, about {mass:.3g}."
        * (not 0.9 < mass / mesh.masses[axis] < 1.1)
    )


def _some_frames(trajectory: Trajectory, grid: Embedding) -> tuple[Array, Array]:
    """Return some indices into the run's times, and its states as (times, kets, levels, points)."""
    frames, layout = trajectory.frames, trajectory.problem.layout
    count = int(np.clip(2**20 // frames.shape[1], 16, _FRAMES))
    picked = np.unique(np.linspace(0, len(frames) - 1, count).round().astype(int))
    states = frames[picked].reshape(len(picked), layout.blocks, -1)
    return trajectory.frame_points[picked], grid.by_level(states)


def _dispersion(
    trajectory: Trajectory, grid: Embedding, axis: int, points: Array
) -> tuple[float, Array]:
    """Fit ``(k - k0)**2 / (2 mass)`` to the kinetic energy of the first level along an axis.

    Return the mean mass, and k0 at the times with the indices `points`. If there is no such
    parabola, or the problem runs as matrices, they are the grid's own mass and 0.
    """
    mesh, dynamics = grid.mesh, trajectory.dynamics
    if isinstance(dynamics, GridDynamics) and mesh.shape[axis] > 2:
        line = np.arange(mesh.shape[axis]) * math.prod(mesh.shape[axis + 1 :])
        k, dx, entries = mesh.momenta()[axis].ravel()[line], mesh.spacing[axis], line * grid.after
        coefficients = dynamics.kinetic.coefficients.take(points, axis=0, mode="clip")
        fields = trajectory.inputs.T.take(points, axis=0, mode="clip")
        T = coefficients @ dynamics.kinetic.terms[:, entries] + fields @ dynamics.kicks[:, entries]
        curvatures, slopes, _ = np.polyfit(k * dx, T.real.T, 2)
        if curvatures.mean() > 1e-9 * abs(T).max():
            mass = 1 / (2 * curvatures.mean() * dx**2)
            return mass, -mass * slopes * dx * (not mesh.walls[axis])
    return mesh.masses[axis], np.zeros(len(points))
