"""Finer models of a problem, with which the checks ask whether its figures hold.

A model may have finer time steps, one more level in each truncated oscillator, or twice the points
of a grid. Each gives measured values under the same field, so one comparison serves them all.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from qutip import Qobj

from .._controls.playback import Waveform
from .._grid.data import GridData, as_grid_data
from .._grid.finer import FinerGrid, NoFinerGrid, Samples, finer_mesh
from .._grid.mesh import Embedding
from .._grid.splitting import grid_dynamics
from .._propagation.kernels.grids.dynamics import GridDynamics
from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._propagation.kernels.sweep import full_storage
from .._propagation.propagator import propagator_for
from .._propagation.system import System, add_given, in_blocks, widened
from .._targets.target_sum import TargetSum
from .._utils import Array, aligned
from .._utils.functions import notice_changes
from .._utils.matrices import Matrix, from_triplets, triplets
from .._utils.validate import Undefined, cut, midpoints
from .discretise import DiscreteProblem, discretise
from .statement import sample_targets

_MOST_POINTS, _MOST_PARTS = 2e5, 128  # Of finer times, and of the parts into which a step is cut.
_ARRAYS = 40  # About so many of the state's size are held at once for a finer grid.
_EXTRAPOLATION = {1: [1], 2: [2, -1], 3: [3, -3, 1]}  # The next value, from the last few backwards.


class Refined(NamedTuple):
    """A finer model of a problem, and the field of the coarse one as it acts there."""

    system: System
    targets: TargetSum
    field: Array
    removed: float = 1.0  # The share of the coarse model's error that this one does not have.
    # Turns a flat state of the coarse model into one of this model.
    embed: Callable[[Array], Array] = np.asarray


def finer_steps(problem: DiscreteProblem) -> DiscreteProblem | None:
    """Return the problem on steps that show the error of its own; None if it has no values there.

    A carrier whose phase turns by a multiple of 2 pi in a step hides from halved steps too, so
    each step is cut at another place. While H still looks rough, the steps are cut further.
    """
    if problem.early:
        return problem.early
    parts, count = 2, len(problem.limits.dt)
    with contextlib.suppress(Undefined, MemoryError):  # A function may know only tlist.
        while True:
            golden = np.arange(1, count * (parts - 1) + 1) * (np.sqrt(5) - 1) / 2 % 1 - 0.5
            shifts = 0.7 * golden.reshape(count, -1) / (parts - 1)
            if parts == 2:  # Cuts about equally far off centre remove the same share of each error.
                shifts = np.copysign(0.1, shifts) + shifts / 6
            times = cut(problem.statement.tlist, np.arange(1, parts) / parts + shifts)
            finer, parts = discretise(problem.statement, times), 4 * parts
            if parts > _MOST_PARTS or parts * count > _MOST_POINTS or _is_resolved(finer):
                return finer
    return None


def _is_resolved(problem: DiscreteProblem) -> bool:
    """Tell whether each coefficient of H lies near the line between its neighbours in time."""
    system, guess = problem.system, problem.statement.first.field
    times = midpoints(system.times)
    share = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
    tables = system.dynamics.varying()
    if system.drive is not None:  # Under constant names, what varies is the functions' own doing.
        field = np.repeat(guess[:, [guess.shape[1] // 2]], len(times), axis=1)
        tables.append(system.under(field)[1].field.T)
    for c in tables:
        bend = c[1:-1] - (1 - share) * c[:-2] - share * c[2:]
        if (np.linalg.norm(bend, axis=0) > 0.1 * np.linalg.norm(c, axis=0)).any():
            return False
    return True


def on_finer_steps(
    problem: DiscreteProblem, finer: DiscreteProblem, field: Array, waveforms: Sequence[Waveform]
) -> Refined:
    """Return `finer` as a model of `problem`, under the pulse that the `waveforms` really give.

    The error of a step is of third order in its length, which tells the share that is `removed`.
    """
    coarse, fine = (np.diff(x.system.times) / np.ptp(x.system.times) for x in (problem, finer))
    field = np.repeat(field, len(fine) // len(coarse), axis=1)
    for row, one, control in zip(field, waveforms, problem.limits.controls, strict=False):
        if one.line or one.curve is not None:
            row[:] = one.on_steps(finer.system.times)
            if control.name:  # Its functions need not be defined beyond its bounds.
                np.clip(row, *control.played_bounds, out=row)
    return Refined(finer.system, finer.targets, field, 1 - (fine**3).sum() / (coarse**3).sum())


def with_cut_steps(problem: DiscreteProblem, parts: int) -> DiscreteProblem:
    """Return the whole problem with each step cut into equal parts, to be optimised on those."""
    old, times = problem.statement, cut(problem.system.times, np.arange(1, parts)[None] / parts)
    notice_changes(function for function in old.functions if not function.is_live)
    targets = sample_targets(old.targets, old.constraints, old.targets_on_tlist.exponent, times)
    first = old.first._replace(field=old.first.field.repeat(parts, axis=1))
    changes: Any = {"limits": old.limits.finer(times), "e_ops": old.e_ops.on(times), "first": first}
    return discretise(replace(old, tlist=times, targets_on_tlist=targets, **changes))


def each_on_finer_steps(
    problems: Iterable[DiscreteProblem], field: Array, waveforms: Sequence[Waveform]
) -> Iterator[Refined | None]:
    """Yield each member of an ensemble `on_finer_steps`, or None where `finer_steps` gives None.

    Members often have all that depends on time in common: the very same targets, and the same
    functions of the names. Then only the first is sampled, and the others keep their matrices.
    """
    sampled: dict[object, Refined | None] = {}
    for problem in problems:
        system, drive = problem.system, problem.system.drive
        shares = problem.statement.has_constant_drift and (not drive or drive.signature)
        key = (id(problem.targets), drive and drive.signature) if shares else id(problem)
        if key not in sampled:
            finer = finer_steps(problem)
            sampled[key] = on_finer_steps(problem, finer, field, waveforms) if finer else None
        if (refined := sampled[key]) and shares:
            times, probes = refined.system.times, refined.system.probes
            own = replace(system, times=times, probes=probes, drive=drive and drive.on_times(times))
            refined = refined._replace(system=own)
        yield refined


def with_further_levels(
    problem: DiscreteProblem, factors: list[int], field: Array
) -> Refined | None:
    """Add a level to these tensor factors, which are truncated oscillators. None on a grid.

    A Qobj has no entries beyond its cut-off, so the matrices are extrapolated. For a polynomial in
    a and a^†, the entry ``<n + k|M|n>`` is ``sqrt((n + k)! / n!)`` times a polynomial in n. That is
    taken as quadratic on the diagonal, as for a Kerr term, and as constant beside it. The targets
    measure only the old levels.
    """
    system, layout = problem.system, problem.layout
    dynamics, inputs = system.under(field)
    dims, size, is_on_grid = layout.space.as_list(), layout.block, problem.statement.embeddings
    if is_on_grid or not isinstance(dynamics, MatrixDynamics) or size != dynamics.levels:
        return None
    if layout.mixed:  # Its rows and its columns each have all factors.
        dims, factors = 2 * dims, [*factors, *(len(dims) + factor for factor in factors)]
    matrices, wider = [*dynamics.drift, *dynamics.controls], list(dims)
    for factor in factors:
        matrices = [_extended(matrix, wider, factor) for matrix in matrices]
        wider[factor] += 1
    # The old levels come first, in their old order.
    old: Any = np.ravel_multi_index(np.indices(dims).reshape(len(dims), -1), wider)
    order = np.concatenate([old, np.setdiff1d(np.arange(math.prod(wider)), old)])
    matrices, count = [matrix[order][:, order] for matrix in matrices], len(dynamics.drift)
    probes = [
        replace(one, start=one.start // size * len(order) + one.start % size)
        for probe in system.probes_under(field)
        for one in (in_blocks(probe, size) if probe.size > size else [probe])
    ]

    def embed(state: Array) -> Array:
        """Return a flat state of the problem, with zeros on the new levels."""
        return np.pad(state.reshape(-1, size), ((0, 0), (0, len(order) - size))).ravel()

    dynamics = MatrixDynamics(
        matrices[:count], dynamics.coefficients, matrices[count:], dynamics.copies
    )
    system = replace(
        system, dynamics=dynamics, initial=embed(system.initial), probes=probes, drive=None
    )
    return Refined(system, problem.targets, inputs.field, 1.0, embed)


def measure_on_finer_grid(
    problem: DiscreteProblem, field: Array, allowed: float
) -> tuple[Array, Array, bool]:
    """Propagate on a grid with twice the points along each axis, within `allowed` bytes.

    psi0 is interpolated, and the targets measure the states without their higher momenta, on the
    problem's own grid. Return the measured values, the final state there, and whether some
    potential had to be interpolated.
    """
    system, statement, H = problem.system, problem.statement, problem.held(field)[0]
    blocks = problem.layout.blocks
    coarse = cast(Embedding, statement.embedding)
    arrays = (
        _ARRAYS + len(H.parts) + 2 * coarse.levels + (0 if H.table is None else 4 * len(H.table))
    )
    if 16 * arrays * len(system.initial) * 2 ** len(coarse.mesh.shape) > allowed:
        raise NoFinerGrid("a finer grid would exceed max_memory")
    rates = (
        coarse.mesh.absorption(statement.mask_step, x)
        for x in ((), finer_mesh(coarse.mesh).positions())
    )
    # Under the same steps, higher kinetic energies would alias and resonate with lower ones.
    turn = cast(GridDynamics, system.dynamics).kinetic.spread() * np.diff(system.times).max()
    reach = np.clip(np.sqrt(1.5 * np.pi / (turn or 1e-9)), 1, 2)
    grid = FinerGrid(coarse, statement.notes, [Samples(*rates)], reach)

    def finer(op: Qobj) -> Qobj:
        return grid.operator(cast(GridData, as_grid_data(op.data, coarse)))

    rows = field[[control.name is None for control in problem.limits.controls]]
    dynamics = grid_dynamics(
        [(finer(part), c) for part, c in H.terms],
        None if H.table is None else grid.table(H.table),
        list(map(finer, statement.operators or [H.zero])),
        grid.embedding,
        blocks,
        False,
    )
    inputs = widened(None, rows)[1]
    fine = propagator_for(system, dynamics, inputs)
    own = propagator_for(system, *system.under(field))
    probes, points = system.probes_under(field), len(system.times)
    first = (points - 1) * problem.targets.is_final
    measured, packed = np.zeros((points - first, system.columns), complex), own.pack(probes, first)
    initial = grid.embed(system.initial.reshape(blocks, -1)).ravel()
    for span, states in fine.blocks(inputs.field, initial, range(points)):
        if counted := span[max(first - span.start, 0) :]:
            kept = aligned((len(counted), len(own.state)))
            shaped = states[-len(counted) :].reshape(len(counted), blocks, -1)
            kept[:, : len(system.initial)] = grid.restrict(shaped).reshape(len(counted), -1)
            own.remeasure(
                packed, full_storage(own.state, kept, counted.start, False), measured, counted
            )
    return add_given(probes, measured), kept[-1, : len(system.initial)], grid.is_interpolated


def _extended(matrix: Matrix, dims: list[int], factor: int) -> Matrix:
    """Return the matrix, on a space with `dims`, with one more level in this tensor `factor`."""
    (*sides, values), levels = triplets(matrix), dims[factor]
    wider = [*dims[:factor], levels + 1, *dims[factor + 1 :]]
    rows, columns = (np.array(np.unravel_index(side, dims)) for side in sides)
    rise, lower = abs(rows[factor] - columns[factor]), np.minimum(rows[factor], columns[factor])
    gap = levels - np.maximum(rows[factor], columns[factor])  # To the new entry of its band.
    weights = np.pad(_EXTRAPOLATION[min(levels, 3)], (1, levels))[gap]
    weights = np.where(rise, (gap == 1) * np.sqrt((lower + 1 + rise) / (lower + 1)), weights)
    shift = gap * (np.arange(len(dims)) == factor)[:, None]
    row, column = (
        np.ravel_multi_index(tuple(np.hstack([side, side + shift])), wider)
        for side in (rows, columns)
    )
    return from_triplets(row, column, np.append(values, weights * values), math.prod(wider))
