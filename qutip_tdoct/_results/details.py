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
from .._propagation.system import at_points, values_of
from .._sampling import observables
from .._sampling.sampled import Sampled, hermitian
from .._sampling.states import Layout
from .._sampling.varying import read_varying, read_with_names
from .._utils import Array, QobjEvoLike, qobjs
from .._utils.functions import Values
from .._utils.qutip_private import Space, dims_of
from .record import Record, TermResult
from .trajectory import Trajectory

# The most levels, kets of psi0 and internal levels of a grid that get curves of their own.
_LEVELS_SHOWN, _KETS_SHOWN, _SURFACES_SHOWN = 6, 8, 4
_ALL_LEVELS_UP_TO = 256  # Of a larger H, only the lowest levels are found.
_DENSITY_TIMES = 500  # The most times at which a density is stored.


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

    def total(self) -> "Density":
        """Return the density without its division into internal levels."""
        return replace(self, surfaces=None, names=[])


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
        self.trajectory, self.problem = Trajectory(problem, *given), problem
        self._record = record
        self.keeps_states = bool(store_states)
        self._has_states = (
            not problem.statement.e_ops.given if store_states is None else store_states
        )

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the values of the e_ops, but not the states, which can be computed again."""
        state = {"e_data": self.e_data, **self.__dict__}
        state.pop("states", None)
        return state

    @property
    def e_ops(self) -> dict[Any, Any]:
        """The e_ops by their keys, in a form that QuTiP's solvers take."""
        return self.problem.statement.e_ops.available(self._values)

    @property
    def _values(self) -> Values:
        """The values of the optimised names at each point of the time grid."""
        return values_of(self.problem.limits, at_points(self.trajectory.field))

    @cached_property
    def e_data(self) -> dict[Any, Any]:
        """The values of each e_op at each time, by its key."""
        if not self.problem.statement.e_ops.given:
            return {}
        return self.problem.statement.e_ops.evaluate(
            self.trajectory.read, self.trajectory, self._values
        )

    @cached_property
    def states(self) -> Sequence[Any]:
        """The state at each time. As in QuTiP, by default there are none if there are e_ops."""
        return self.trajectory.states() if self._has_states else []

    @cached_property
    def occupations(self) -> Occupations | None:
        return _occupations(self.trajectory)

    @cached_property
    def density(self) -> Density | None:
        return _density(self.trajectory, self._record.terms if self._record else [])

    @cached_property
    def guess_curves(self) -> dict[str, Array]:
        return _guess_curves(self.trajectory, self._record) if self._record else {}

    @cached_property
    def transfer(self) -> Transfer | None:
        return _transfer(self.trajectory)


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
    keeps_states: bool = True

    @property
    def trajectory(self) -> NoReturn:
        """Raise RuntimeError, since a file does not hold the problem."""
        raise RuntimeError(
            "This needs the problem itself, which a saved result does not hold. To get it, "
            "repeat the call with continue_from=result and options={'max_iter': 0}."
        )

    problem = trajectory


Details = Computed | Stored


def _occupations(trajectory: Trajectory) -> Occupations:
    """Return the populations of the most occupied levels, at the trajectory's frames.

    The levels are basis states if psi0 and any followed ket are, and otherwise eigenstates of H.
    """
    problem, at = trajectory.problem, trajectory.frame_points
    layout, term = problem.layout, problem.targets.followed_ket
    ket = term.functional.ket_or_operator if term else None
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
            wanted[term.window.weights[at] == 0] = np.nan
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


def _transfer(trajectory: Trajectory) -> Transfer | None:
    """Return the final amplitudes between the kets of psi0, or None if that is no list."""
    layout, last = trajectory.problem.layout, trajectory.frames[-1:]
    if not layout.listed:
        return None
    if layout.has_kets:
        matrix = layout.purified.conj() @ last.reshape(layout.states, -1).T
    else:
        matrix = np.sqrt(abs(layout.populations(last, layout.purified.conj())[0].T))
    return Transfer(matrix, layout.has_kets, _start_names(layout))


def _density(trajectory: Trajectory, terms: list[TermResult]) -> Density | None:
    """Return the density, averaged over a list of kets; or None if there is no grid."""
    problem, count = trajectory.problem, len(trajectory.frames)
    if (embedding := problem.shown) is None:
        return None
    frames = np.unique(np.linspace(0, count - 1, min(count, _DENSITY_TIMES)).round().astype(int))
    mesh, at = embedding.mesh, trajectory.frame_points[frames]
    weights = embedding.by_level(problem.layout.populations(trajectory.frames[frames]).mean(axis=1))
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
    """Return the index of the basis state that `state` is, or None if it is no basis state."""
    weights = abs(state.full()[:, 0] if state.isket else state.diag())
    return int(weights.argmax()) if weights.sum() <= (1 + 1e-9) * weights.max() else None


def _ket_name(space: Space, index: int) -> str:
    """Return the name of the basis state with this flat index, such as ``|0,1⟩``."""
    return f"|{','.join(map(str, np.ravel(space.idx2dims(int(index)))))}⟩"


def _start_names(layout: Layout) -> list[str]:
    """Return a name for each ket of psi0, or no names if psi0 is no list."""
    indices = enumerate(map(_basis_index, layout.given if layout.listed else []))
    return [f"psi0[{k}]" if i is None else _ket_name(layout.space, i) for k, i in indices]


def guess_key(name: str, index: int) -> str:
    """Return the key in `guess_curves` of the array `name` of a term or a constraint.

    `index` counts through the terms and then the constraints. Files hold these keys.
    """
    return str(index) if name == "curve" else f"{name} {index}"


def _guess_curves(trajectory: Trajectory, record: Record) -> dict[str, Array]:
    """Return each array that a term's panel compares with the guess, under the guess."""
    system, results = trajectory.problem.system, record.terms_and_constraints
    wanted = [
        (k, name, term.functional, columns)
        for k, term, columns in trajectory.problem.targets.located_terms()
        if (name := term.functional.compared_with_guess)
        and term.functional.panel in results[k].panels
    ]
    if not wanted:
        return {}
    measured = measure(system, system.limits.rows(record.guess, record.guess_args))[0]
    return {guess_key(name, k): one.show(measured[:, own])[name] for k, name, one, own in wanted}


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


def _levels(H: Sampled, layout: Layout) -> Array:
    """Return the eigenstates of the time average of H as rows; basis states for a Liouvillian."""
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
    """Return the centre of a moving density, or else the positions that are tracked.

    The shape is (times, dimensions), with NaN where no position is prescribed.
    """
    path = np.full((len(problem.system.times), len(mesh.shape)), np.nan)
    for term, result in zip(problem.targets.terms, results, strict=True):
        if term.weight > 0 and (op := term.functional.ket_or_operator) and op.gaussians:
            return op.gaussians[0].centres
        if (axis := term.functional.tracked_axis) is not None:
            path[:, axis] = result.reference
    return path
