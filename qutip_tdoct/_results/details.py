"""The parts of a result that need the states: expectation values, and the data of plots.

`Computed` works them out from the problem when they are first read, and `Stored` holds what a file
has of them. The plots' data, `Occupations`, `Density` and `Transfer`, are thinned out so that a
file can hold them. Their fields are keys of the file format.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, NoReturn

import numpy as np
from qutip import Qobj

from .._grid.data import GridData
from .._grid.mesh import Mesh, marginal
from .._grid.operator import linearised
from .._numerics.eigensolvers import lowest_levels
from .._problem.discretise import DiscreteProblem
from .._propagation.propagator import measure
from .._propagation.system import values_of
from .._sampling import observables
from .._sampling.sampled import Sampled, hermitian
from .._sampling.states import Layout
from .._sampling.varying import read_varying, read_with_names
from .._utils import Array, QobjEvoLike, qobjs
from .._utils.qutip_private import Space, dims_of
from .record import Record
from .trajectory import Trajectory

# The most levels, kets of psi0 and internal levels of a grid that get curves of their own.
_LEVELS_SHOWN, _KETS_SHOWN, _SURFACES_SHOWN = 6, 8, 4
_ALL_LEVELS_UP_TO = 256  # Of a larger H, only the lowest levels are found.
_DENSITY_TIMES = 500  # The most times at which a density is stored.
_LIST_BYTES = 64e6  # States that would take more are not kept as a list.


@dataclass(frozen=True)
class Occupations:
    """The populations of the most occupied levels over time.

    Attributes
    ----------
    times : array of shape (times,)
    levels : array of shape (levels,)
        The levels' indices, among the basis states or among the eigenstates of H.
    achieved : array of shape (times, levels)
        The populations, from the first ket of psi0.
    wanted : array of shape (times, levels)
        Those of a running ket target, NaN outside its window. It has no rows if there is none.
    norm : array of shape (times,)
        1 less the probability that has been lost.
    names, starts
        The names of the levels, and those of the kets if psi0 is a list.
    others : array of shape (kets - 1, times, levels), or None
        The populations from each further ket.
    """

    times: Array
    levels: Array
    achieved: Array
    wanted: Array
    norm: Array
    names: list[str] = field(default_factory=list)
    starts: list[str] = field(default_factory=list)
    others: Array | None = None


@dataclass(frozen=True)
class Density:
    """The probability density on a grid over time.

    Attributes
    ----------
    times : array of shape (times,)
    axes : array of shape (dimensions, 3)
        Each axis's start, stop and number of points.
    marginals : array of shape (times, points of all axes)
        The density along each axis, integrated over the others; one axis after the other.
    plane : array
        The time-averaged density over the first two axes. It is empty in 1D.
    path : array of shape (times, dimensions)
        The position that the targets prescribe, or NaN.
    surfaces : array of shape (levels, times, points of all axes), or None
        The marginals on the most occupied internal levels.
    names
        The names of those levels.
    """

    times: Array
    axes: Array
    marginals: Array
    plane: Array
    path: Array
    surfaces: Array | None = None
    names: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Transfer:
    """The final amplitudes between the kets of psi0, which have the `names`.

    ``matrix[i, j]`` is ``<psi0_i|psi_j(T)>``. Unless it `has_phases`, as in an open system, it is
    the root of the population.
    """

    matrix: Array
    has_phases: bool
    names: list[str]


class Computed:
    """The details of one problem under a field, each worked out when it is first read."""

    def __init__(
        self, problem: DiscreteProblem, record: Record | None, store_states: bool | None
    ) -> None:
        """`record` has the field, and is None for `propagate`. `store_states` is the option."""
        given = (record.controls, record.args) if record else (problem.statement.first.field, {})
        self.trajectory = Trajectory(problem, *given)
        self._problem, self._record, self._store_states = problem, record, store_states

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the values of the e_ops, but not the states, which can be computed again."""
        return {k: x for k, x in vars(self).items() if k != "states"} | {"e_data": self.e_data}

    @property
    def e_ops(self) -> dict[Any, Any]:
        """The e_ops by their keys, in a form that QuTiP's solvers take."""
        return self._problem.statement.e_ops.available(self.trajectory.values)

    @cached_property
    def e_data(self) -> dict[Any, Any]:
        """The values of each e_op at each time, by its key."""
        e_ops, trajectory = self._problem.statement.e_ops, self.trajectory
        return e_ops.evaluate(trajectory.read, trajectory, trajectory.values) if e_ops.given else {}

    @cached_property
    def states(self) -> Sequence[Any]:
        """The state at each time: in a list if that is small, and otherwise made when it is read.

        As in QuTiP, by default there are none if there are e_ops.
        """
        by_default = not self._problem.statement.e_ops.given
        if not (by_default if self._store_states is None else self._store_states):
            return []
        size = len(self.trajectory) * (self._problem.layout.state_bytes + 500)
        return list(self.trajectory) if size <= _LIST_BYTES else self.trajectory

    @cached_property
    def occupations(self) -> Occupations | None:
        """The populations of the most occupied levels, at the trajectory's frames.

        The levels are basis states if psi0 and any followed ket are, and otherwise eigenstates of
        H.
        """
        problem, frames, at = self._problem, self.trajectory.frames, self.trajectory.frame_points
        layout, term = problem.layout, problem.targets.followed_ket
        ket = term.functional.ket_or_operator if term else None
        if ket and ket.named:
            ket = ket.named(self.trajectory.values)
        given = [*layout.given, *(ket.parts if ket else [])]
        on_grid = bool(problem.statement.embeddings)
        plain = not on_grid and all(_basis_index(one) is not None for one in given)
        is_path = ket is not None and len(ket.coefficients) > 1
        levels = _levels(self.trajectory.held[0], layout) if is_path or not plain else None
        bras = None if plain or levels is None else levels.conj()
        achieved = layout.populations(frames, bras)[:, :_KETS_SHOWN].swapaxes(0, 1)
        wanted = achieved[0, :0]
        if term and ket:
            amplitudes = ket.rows(at) if bras is None else ket.rows(at) @ bras.T
            is_counted = True if term.window is None else term.window.weights[at, None] != 0
            wanted = np.where(is_counted, abs(amplitudes) ** 2, np.full_like(achieved[0], np.nan))
        peaks = np.nanmax(abs(np.vstack([*achieved, wanted])), axis=0)
        count = np.clip((peaks > 0.005).sum(), 2, _LEVELS_SHOWN + 2 * (len(achieved) - 1))
        shown = np.sort(np.argsort(-peaks, kind="stable")[:count])
        # The basis state that each level of H nearly is, if there is one.
        index_of: dict[int, int] = (
            dict(np.argwhere(abs(levels) ** 2 > 0.9)) if levels is not None and not on_grid else {}
        )
        level_of = {index: level for level, index in index_of.items()}
        pairs = [(level_of.get(k), k) if bras is None else (k, index_of.get(k)) for k in shown]
        return Occupations(
            times=problem.system.times[at],
            levels=shown,
            achieved=achieved[0][:, shown],
            wanted=wanted[:, shown],
            norm=layout.populations(frames).sum(axis=2).mean(axis=1) + (1 - layout.trace),
            names=[_level_name(level, index, layout.space, is_path) for level, index in pairs],
            starts=_start_names(layout)[:_KETS_SHOWN],
            others=achieved[1:, :, shown] if len(achieved) > 1 else None,
        )

    @cached_property
    def transfer(self) -> Transfer | None:
        """The final amplitudes between the kets of psi0, or None if that is no list."""
        layout = self._problem.layout
        if not layout.listed:
            return None
        last, bras = self.trajectory.frames[-1:], layout.purified.conj()
        if layout.has_kets:
            matrix = bras @ last.reshape(layout.states, -1).T
        else:
            matrix = np.sqrt(abs(layout.populations(last, bras)[0].T))
        return Transfer(matrix, layout.has_kets, _start_names(layout))

    @cached_property
    def density(self) -> Density | None:
        """The density, averaged over a list of kets; or None if there is no grid."""
        problem, embedding = self._problem, self._problem.shown
        if embedding is None:
            return None
        frames, mesh = self.trajectory.frames, embedding.mesh
        chosen = np.unique(np.linspace(0, len(frames) - 1, _DENSITY_TIMES).round().astype(int))
        at = self.trajectory.frame_points[chosen]
        weights = embedding.by_level(problem.layout.populations(frames[chosen]).mean(axis=1))
        total, plane = weights.sum(axis=1), np.zeros((0, 0))
        if len(mesh.shape) > 1:
            plane = total.mean(axis=0).reshape(*mesh.shape[:2], -1).sum(axis=2)
        axes = np.array(mesh.axes)
        # Between walls, the first point is half a spacing in.
        axes[:, :2] += np.multiply(mesh.walls, mesh.spacing)[:, None] / 2
        view = Density(
            times=problem.system.times[at],
            axes=axes,
            marginals=_marginals(total, mesh),
            plane=plane / math.prod(mesh.spacing[:2]),
            path=self._path(mesh)[at],
        )
        if embedding.levels == 1:
            return view
        shown = np.sort(
            np.argsort(-weights.sum(axis=2).max(axis=0), kind="stable")[:_SURFACES_SHOWN]
        )
        internal = Space([*chain(*embedding.internal_dims(problem.layout.space.as_list()))])
        return replace(
            view,
            surfaces=np.array([_marginals(weights[:, level], mesh) for level in shown]),
            names=[_ket_name(internal, level) for level in shown],
        )

    def _path(self, mesh: Mesh) -> Array:
        """Return the centre of a moving density, or else the positions that are tracked.

        The shape is (times, dimensions), with NaN where no position is prescribed.
        """
        path = np.full((len(self.trajectory), len(mesh.shape)), np.nan)
        results = self._record.terms if self._record else []
        for term, result in zip(self._problem.targets.terms, results, strict=True):
            if term.weight > 0 and (op := term.functional.ket_or_operator) and op.gaussians:
                return op.gaussians[0].centres
            if (axis := term.functional.tracked_axis) is not None:
                path[:, axis] = result.reference
        return path

    @cached_property
    def guess_curves(self) -> dict[str, Array]:
        """Each array that a plot compares with the guess, under the guess, by its `guess_key`."""
        system, targets, record = self._problem.system, self._problem.targets, self._record
        wanted = [
            (k, name, term.functional, columns)
            for k, term, columns in targets.located_terms()
            if (name := term.functional.compared_with_guess)
            and (k < len(targets.terms) or not term.functional.extras_need_curve)
        ]
        if not (wanted and record):
            return {}
        measured = measure(system, system.limits.rows(record.guess, record.guess_args))[0]
        return {
            guess_key(name, k): one.show(measured[:, own])[name] for k, name, one, own in wanted
        }


@dataclass
class Stored:
    """The attributes of `Computed` that a file holds. A checkpoint during a run holds none."""

    e_data: dict[Any, Any] = field(default_factory=dict)
    states: Sequence[Any] = field(default_factory=list)
    occupations: Occupations | None = None
    density: Density | None = None
    transfer: Transfer | None = None
    guess_curves: dict[str, Array] = field(default_factory=dict)
    e_ops: dict[Any, Any] = field(default_factory=dict)

    @property
    def trajectory(self) -> NoReturn:
        """Raise RuntimeError, since a file does not hold the problem."""
        raise RuntimeError(
            "This needs the problem itself, which a saved result does not hold. To get it, "
            "repeat the call with continue_from=result and options={'max_iter': 0}."
        )


Details = Computed | Stored


def _marginals(probabilities: Array, mesh: Mesh) -> Array:
    """Return `Density.marginals`, from the probability at each time and each point of a grid."""
    on_mesh = probabilities.reshape(-1, *mesh.shape)
    parts = [marginal(on_mesh, axis) / dx for axis, dx in enumerate(mesh.spacing)]
    return np.hstack(parts).astype(np.float32)


def _basis_index(state: Qobj) -> int | None:
    """Return the index of the basis state that `state` is, or None if it is no basis state."""
    weights = abs(state.full()[:, 0] if state.isket else state.diag())
    return int(weights.argmax()) if weights.sum() <= (1 + 1e-9) * weights.max() else None


def _ket_name(space: Space, index: int) -> str:
    """Return the name of the basis state with this flat index, such as ``|0,1⟩``."""
    return f"|{','.join(map(str, np.ravel(space.idx2dims(int(index)))))}⟩"


def _level_name(level: int | None, index: int | None, space: Space, is_path: bool) -> str:
    """Return the name of a state that is this `level` of H, the basis state `index`, or both.

    Levels count upwards in energy, as in `occupations`. If the target `is_path`, as one from that
    function is, both names are given, since sigmaz has ``|1⟩`` as its level 0.
    """
    if index is None:
        return f"level {level}"
    return f"level {level} = " * (is_path and level is not None) + _ket_name(space, index)


def _start_names(layout: Layout) -> list[str]:
    """Return a name for each ket of psi0, or no names if psi0 is no list."""
    indices = enumerate(map(_basis_index, layout.given if layout.listed else []))
    return [f"psi0[{k}]" if i is None else _ket_name(layout.space, i) for k, i in indices]


def guess_key(name: str, index: int) -> str:
    """Return the key in `guess_curves` of the array `name` of a term or a constraint.

    `index` counts through the terms and then the constraints. Files hold these keys.
    """
    return str(index) if name == "curve" else f"{name} {index}"


def curves_of(op: QobjEvoLike, trajectory: Trajectory, record: Record) -> list[Array]:
    """Return ``<op>`` under the guess and under the optimised field, each of shape (times,)."""
    problem, times = trajectory.problem, record.times
    near = values_of(problem.limits, trajectory.field).at(0)
    source = read_with_names(partial(read_varying, op, "op", times), {}, near, times)
    qobjs.qobj(source.zero, "op", "oper", problem.layout.space)
    hermitian(sampled := source.sample(times, near, gaussians=True), "op", times)
    observable = observables.expectation(sampled, problem.layout)
    runs = (Trajectory(problem, record.guess, record.guess_args), trajectory)
    return [observable.mean(run.read(observable.probes)) for run in runs]


def _levels(H: Sampled, layout: Layout) -> Array | None:
    """Return the eigenstates of the time average of H as rows; None for a Liouvillian or no H."""
    if H.zero.issuper or (not H.parts and H.table is None):
        return None
    parts = [linearised(part, layout.purified) for part in H.parts]
    count = layout.levels if layout.levels <= _ALL_LEVELS_UP_TO else _LEVELS_SHOWN
    terms = [c * part for c, part in zip(H.coefficients.mean(axis=0), parts, strict=True)]
    if H.table is not None:
        terms.append(Qobj(GridData(H.embedding, 0, H.table.mean(axis=0)), dims_of(H.zero)))
    scale = max(map(qobjs.largest, terms)) or 1.0
    mean: Qobj = sum(term / scale for term in terms)
    kets = lowest_levels((mean + mean.dag()) / 2, count, "H")[1]
    return np.array([ket.full()[:, 0] for ket in kets])
