"""Checks of a run on a grid: its ends, its spacing, and what its mask or its absorber reflects."""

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
_UNSEEN = 300  # The spacing's error is below so many times the phase that the top momenta gather.
_RESOLVED = (
    1e-6,
    1e-4,
)  # The range of bounds that spare the finer grid, if they are harmless by far.
_REMOVED = 0.85  # Twice the points remove 3 / 4 of the error at a pole, and all for a smooth well.
_REFLECTED, _HARMLESS = (
    1e-2,
    2e-3,
)  # Probabilities: that which gets a warning, and that of its remedy.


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
    if not isinstance(trajectory.dynamics, GridDynamics) or not (
        grid := problem.statement.embedding
    ):
        yield Finding("", GRID_NOTE, "not checked, since the problem runs as matrices")
        return
    waves = abs(grid.mesh.transform(_some_frames(trajectory, grid)[1])) ** 2
    k = [
        abs(one.ravel()) * dx / np.pi
        for one, dx in zip(grid.mesh.momenta(), grid.mesh.spacing, strict=True)
    ]
    energies = sum(
        (np.pi * one / dx) ** 2 / (2 * m)
        for one, dx, m in zip(k, grid.mesh.spacing, _masses(trajectory, grid), strict=True)
    )
    top = waves.sum(axis=(1, 2)).mean(axis=0) @ (energies * (np.max(k, axis=0) > 0.75))
    spared = (
        np.clip(harmless(record) / (100 * record.size), *_RESOLVED)
        if record and record.size
        else _RESOLVED[1 if record is None else 0]
    )
    if (bound := _UNSEEN * top * np.ptp(problem.system.times) / problem.layout.states) < spared:
        yield Finding("", GRID_ERROR, bound * (record.size if record else 1))
        return
    try:
        allowed = machine.budget(outcome.max_memory)
        measured, final, is_interpolated = measure_on_finer_grid(problem, trajectory.field, allowed)
    except NoFinerGrid as reason:
        yield Finding("", GRID_NOTE, f"not checked, since {reason}")
        return
    found = compare(
        outcome,
        Refined(problem.system, problem.targets, trajectory.field, _REMOVED),
        measured,
        final,
    )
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
    )
    yield Finding(
        warning * is_misleading(found.error, record),
        GRID_ERROR,
        found.error,
        STEP_ERROR,
        abs(found.error) / 10,
    )


def reflection(outcome: Outcome) -> Iterator[Finding]:
    """Find an end of the grid from whose mask or absorber much of what arrives comes back.

    What is absorbed at each time has some mean kinetic energy, for which the reflection follows
    from the stationary Schrödinger equation.
    """
    trajectory, problem = outcome.trajectory, outcome.trajectory.problem
    for grid in () if problem.layout.mixed else problem.statement.embeddings:
        if not (mesh := grid.mesh).has_mask:
            continue
        (times, states), dt = _some_frames(trajectory, grid), problem.statement.mask_step
        waves, lengths = mesh.transform(states), np.gradient(times) / problem.layout.states
        for axis, mass in enumerate(_masses(trajectory, grid)):
            images = mesh.transform(waves * mesh.momenta()[axis].ravel() ** 2, back=True)
            for end in np.flatnonzero(mesh.mask_ends[axis]).tolist():
                rate = mesh.rate_at(
                    axis, end, mesh.depth(axis, end, mesh.positions()[axis].ravel()), dt
                )
                weights, squares = (
                    np.einsum("nslp,nslp->np", states.conj(), x).real @ rate
                    for x in (states, images)
                )
                k = np.sqrt(np.maximum(squares, 0) / np.maximum(weights, 1e-300))
                absorbed = 2 * weights * lengths * (k > 0)
                back = _reflectivity(mesh, axis, end, mass, k, dt)
                arriving = absorbed / np.maximum(1 - back, 0.05)
                if (reflected := min(arriving @ back, 1.0)) > _REFLECTED:
                    yield Finding(
                        _on_reflection(mesh, axis, end, mass, k, arriving, reflected),
                        "reflection",
                        reflected,
                        STEP_ERROR,
                        reflected / 10,
                    )


def _reflectivity(mesh: Mesh, axis: int, end: int, mass: float, k: Array, dt: float) -> Array:
    """Return the probability that comes back from one end for each wave number, by 200 slices."""
    depths, h = (np.arange(200, 0, -1) - 0.5) / 200, mesh.width(axis, end) / 200
    q = np.sqrt(k**2 + 2j * mass * mesh.rate_at(axis, end, depths, dt)[:, None]) + 1e-100
    ratio = np.zeros(len(k), complex)  # psi / psi', inwards from the end, at which psi is 0.
    for own, tangent in zip(q, np.tan(q * h), strict=True):
        ratio = (ratio + tangent / own) / (1 - own * ratio * tangent)
    return abs((1 + 1j * k * ratio) / (1 - 1j * k * ratio)) ** 2


def _on_reflection(
    mesh: Mesh, axis: int, end: int, mass: float, k: Array, arriving: Array, reflected: float
) -> str:
    """Return the warning, with the least width at which an absorber would do."""
    for fraction in np.ceil(100 * mesh.mask_ends[axis][end] * 1.15 ** np.arange(40)) / 100:
        wider = replace(mesh, mask_ends=((fraction, fraction),) * len(mesh.shape), is_absorber=True)
        if arriving @ _reflectivity(wider, axis, end, mass, k, 1.0) < _HARMLESS:
            break
    how = (
        f"absorber={fraction:g} on this grid, if nothing else lies there"
        if fraction < 0.8
        else "a wider grid"
    )
    return (
        f"The {'absorber' if mesh.is_absorber else 'mask'} reflects about {100 * reflected:.2g} % "
        f"of the state, at the {('low', 'high')[end]} end of axis {axis}. An absorber of width "
        f"{wider.width(axis, end):.3g} would do, which takes {how}."
        + " A mask acts once in each step, so shorter steps make it reflect more."
        * (not mesh.is_absorber)
    )


def _some_frames(trajectory: Trajectory, grid: Embedding) -> tuple[Array, Array]:
    """Return some times of the run, and its states as (times, kets, levels, points)."""
    frames, layout = trajectory.frames, trajectory.problem.layout
    count = int(np.clip(2**20 // frames.shape[1], 16, _FRAMES))
    picked = np.unique(np.linspace(0, len(frames) - 1, count).round().astype(int))
    times = trajectory.problem.system.times[trajectory.frame_points[picked]]
    return times, grid.by_level(frames[picked].reshape(len(picked), layout.blocks, -1))


def _masses(trajectory: Trajectory, grid: Embedding) -> list[float]:
    """Return the mass along each axis, as the mean kinetic term of the run has it."""
    mesh, masses = grid.mesh, list(grid.mesh.masses)
    if isinstance(dynamics := trajectory.dynamics, GridDynamics):
        T = (
            dynamics.kinetic.coefficients.mean(axis=0) @ dynamics.kinetic.terms
            + trajectory.inputs.mean(axis=1) @ dynamics.kicks
        )
        T = grid.by_level(T.real[: grid.levels * grid.points])[0].reshape(mesh.shape)
        for axis, k in enumerate(mesh.momenta()):
            line = tuple(slice(None) if j == axis else 0 for j in range(T.ndim))
            curvature = (
                np.polyfit(k[line] * mesh.spacing[axis], T[line], 2)[0] if len(T[line]) > 2 else 0
            )
            masses[axis] = (
                1 / (2 * curvature * mesh.spacing[axis] ** 2) if curvature > 0 else masses[axis]
            )
    return masses
