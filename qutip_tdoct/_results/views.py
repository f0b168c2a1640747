"""Thinned data for the plots that need states."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

import numpy as np
from qutip import Qobj

from .._grid.data import GridData
from .._grid.mesh import Mesh, marginal
from .._grid.operator import linearised
from .._numerics.eigensolvers import lowest_levels
from .._problem.discretise import DiscreteProblem
from .._propagation.propagator import measure
from .._propagation.system import at_points, values_of
from .._sampling import observables
from .._sampling.sampled import Sampled, hermitian
from .._sampling.states import Layout
from .._sampling.varying import read_varying, read_with_names
from .._utils import Array, QobjEvoLike, qobjs
from .._utils.qutip_private import Space, dims_of
from .record import Record, TermResult
from .trajectory import Trajectory

_LEVELS_SHOWN, _KETS_SHOWN, _SURFACES_SHOWN = 6, 8, 4
_ALL_LEVELS_UP_TO = 256
_DENSITY_TIMES = 500


@dataclass(frozen=True)
class Occupations:
    times: Array
    levels: Array
    achieved: Array  # (times, levels)
    wanted: Array  # The same for a running ket target; no rows if there is none.
    norm: Array
    names: list[str] = field(default_factory=list)  # Of the levels,
    starts: list[str] = field(default_factory=list)  # and of the kets, if psi0 is a list.
    others: Array | None = None  # `achieved` for each ket after the first.


@dataclass(frozen=True)
class Density:
    times: Array
    axes: Array  # (dimensions, 3): start, stop, points.
    marginals: Array  # (times, the points of all axes, one axis after the other)
    plane: Array  # The time average over the first two axes; empty in 1D.
    path: Array  # (times, dimensions), NaN where none is prescribed.
    surfaces: Array | None = None  # The `marginals` of some internal levels,
    names: list[str] = field(default_factory=list)  # and their names.

    def total(self) -> "Density":
        return replace(self, surfaces=None, names=[])


@dataclass(frozen=True)
class Transfer:
    """What goes from each ket of psi0 to each by the end: amplitudes, or roots of populations."""

    matrix: Array
    has_phases: bool
    names: list[str]


def occupations(trajectory: Trajectory) -> Occupations:
    problem, at = trajectory.problem, trajectory.frame_points
    layout, term = problem.layout, problem.targets.followed_ket
    ket = term.functional.sought if term else None
    if ket and ket.named:
        ket = ket.named(values_of(problem.limits, at_points(trajectory.field)))
    given = [*layout.given, *(ket.parts if ket else [])]
    plain = not problem.statement.embeddings and all(_basis_index(one) is not None for one in given)
    bras = None if plain else _levels(trajectory.held[0], layout).conj()
    achieved = layout.populations(trajectory.frames, bras)[:, :_KETS_SHOWN].swapaxes(0, 1)
    wanted = achieved[0, :0]
    if term and ket:
        wanted = abs(ket.rows(at) if bras is None else ket.rows(at) @ bras.T) ** 2 + 0 * achieved[0]
        if term.window is not None:
            wanted[term.window[at] == 0] = np.nan
    peaks = np.nanmax(abs(np.vstack([*achieved, wanted])), axis=0)
    count = np.clip((peaks > 0.005).sum(), 2, _LEVELS_SHOWN + 2 * (len(achieved) - 1))
    shown = np.sort(np.argsort(-peaks, kind="stable")[:count])
    # A level that is nearly a basis state goes by its name.
    indices = (
        shown
        if bras is None
        else [abs(b).argmax() if abs(b).max() ** 2 > 0.9 else None for b in bras[shown]]
    )
    return Occupations(
        problem.system.times[at],
        shown,
        achieved[0][:, shown],
        wanted[:, shown],
        layout.populations(trajectory.frames).sum(axis=2).mean(axis=1) + (1 - layout.trace),
        [
            f"level {n}"
            if i is None or problem.statement.embeddings
            else _ket_name(layout.space, i)
            for n, i in zip(shown, indices, strict=True)
        ],
        _start_names(layout)[:_KETS_SHOWN],
        achieved[1:, :, shown] if len(achieved) > 1 else None,
    )


def transfer(trajectory: Trajectory) -> Transfer | None:
    layout, last = trajectory.problem.layout, trajectory.frames[-1:]
    if not layout.listed:
        return None
    if layout.has_kets:
        matrix = layout.purified.conj() @ last.reshape(layout.states, -1).T
    else:
        matrix = np.sqrt(abs(layout.populations(last, layout.purified.conj())[0].T))
    return Transfer(matrix, layout.has_kets, _start_names(layout))


def density(trajectory: Trajectory, terms: list[TermResult]) -> Density | None:
    """With a list of kets, it is their mean."""
    problem, count = trajectory.problem, len(trajectory.frames)
    if (embedding := problem.shown) is None:
        return None
    kept = np.unique(np.linspace(0, count - 1, min(count, _DENSITY_TIMES)).round().astype(int))
    mesh, at = embedding.mesh, trajectory.frame_points[kept]
    weights = embedding.by_level(problem.layout.populations(trajectory.frames[kept]).mean(axis=1))
    shown = np.sort(np.argsort(-weights.sum(axis=2).max(axis=0), kind="stable")[:_SURFACES_SHOWN])
    total = weights.sum(axis=1).reshape(-1, *mesh.shape)

    def marginals(own: Array) -> Array:
        parts = [marginal(own.reshape(total.shape), k) / dx for k, dx in enumerate(mesh.spacing)]
        return np.hstack(parts).astype(np.float32)

    plane = np.zeros((0, 0))
    if len(mesh.shape) > 1:
        plane = total.mean(axis=0).reshape(*mesh.shape[:2], -1).sum(axis=2)
        plane /= math.prod(mesh.spacing[:2])
    path = _path(problem, terms, mesh)[at]
    axes = np.array(mesh.axes)
    # Between walls, the first point is half a spacing in.
    axes[:, :2] += np.multiply(mesh.walls, mesh.spacing)[:, None] / 2
    view = Density(problem.system.times[at], axes, marginals(total), plane, path)
    if embedding.levels == 1:
        return view
    internal = Space([*chain(*embedding.internal_dims(problem.layout.space.as_list()))])
    surfaces = np.array([marginals(weights[:, level]) for level in shown])
    return replace(view, surfaces=surfaces, names=[_ket_name(internal, level) for level in shown])


def _basis_index(state: Qobj) -> int | None:
    weights = abs(state.full()[:, 0] if state.isket else state.diag())
    return int(weights.argmax()) if weights.sum() <= (1 + 1e-9) * weights.max() else None


def _ket_name(space: Space, index: int) -> str:
    return f"|{','.join(map(str, np.ravel(space.idx2dims(int(index)))))}⟩"


def _start_names(layout: Layout) -> list[str]:
    indices = enumerate(map(_basis_index, layout.given if layout.listed else []))
    return [f"psi0[{k}]" if i is None else _ket_name(layout.space, i) for k, i in indices]


def guess_curves(trajectory: Trajectory, record: Record) -> dict[str, Array]:
    """Return what plots show of the guess: each emission's curve and each filter function.

    The keys have the index among the terms and the constraints.
    """
    extras = [one.extras for one in record.terms] + [one.extras for one in record.constraints]
    if not any("band" in own or "filter" in own for own in extras):
        return {}
    system, objective = trajectory.problem.system, trajectory.problem.targets
    measured = measure(system, system.limits.rows(record.guess, record.guess_args))[0]
    last = [one.split(measured[:, own])[-1] for one, own in objective.constrained]
    shown = [term.functional.show(own) for term, own in objective.split(measured) + last]
    return {
        **{str(k): one["curve"] for k, one in enumerate(shown) if "band" in one},
        **{f"filter {k}": one["filter"] for k, one in enumerate(shown) if "filter" in one},
    }


def curves_of(op: QobjEvoLike, trajectory: Trajectory, record: Record) -> list[Array]:
    """Return an expectation value under the guess and under the optimised field."""
    problem, times = trajectory.problem, record.times
    near = values_of(problem.limits, trajectory.field).at(0)
    source = read_with_names(partial(read_varying, op, "op", times), {}, near, times)
    qobjs.qobj(source.zero, "op", "oper", problem.layout.space)
    hermitian(sampled := source.sample(times, near, gaussians=True), "op", times)
    observable = observables.expectation(sampled, problem.layout)
    runs = (Trajectory(problem, record.guess, record.guess_args), trajectory)
    return [observable.mean(run.read(observable.probes)) for run in runs]


def _levels(H: Sampled, layout: Layout) -> Array:
    """Return a ket in each row; the basis states if H is a Liouvillian."""
    size, parts = layout.levels, [linearised(part, layout.purified) for part in H.parts]
    count = size if size <= _ALL_LEVELS_UP_TO else _LEVELS_SHOWN
    if H.zero.issuper or (not H.parts and H.table is None):
        return np.eye(count, size)
    terms = [c * part for c, part in zip(H.coefficients.mean(axis=0), parts, strict=True)]
    if H.table is not None:
        terms.append(Qobj(GridData(H.embedding, 0, H.table.mean(axis=0)), dims_of(H.zero)))
    scale = max(map(qobjs.largest, terms)) or 1.0
    mean: Qobj = sum(term / scale for term in terms)
    kets = lowest_levels((mean + mean.dag()) / 2, count, "H")[1]
    return np.array([ket.full()[:, 0] for ket in kets])


def _path(problem: DiscreteProblem, results: list[TermResult], mesh: Mesh) -> Array:
    """Find the path of a moving density, or of positions that are tracked."""
    path = np.full((len(problem.system.times), len(mesh.shape)), np.nan)
    for term, result in zip(problem.targets.terms, results, strict=True):
        if term.weight > 0 and (sought := term.functional.sought) and sought.gaussians:
            return sought.gaussians[0].centres
        if "axis" in result.extras:
            path[:, result.extras["axis"]] = result.reference
    return path
