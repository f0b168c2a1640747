"""From a `Statement` to arrays on a time grid: the `DiscreteProblem` that is solved.

`discretise` samples the user's functions, and builds the `System` and the targets from the samples.
A check that asks whether a finer model would agree calls it again, with other times.
"""

import contextlib
import pickle
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from qutip import Qobj

from .._controls.limits import Limits
from .._grid.data import LARGEST_MATRIX, GridData, embedding_of
from .._grid.mesh import Embedding, common_embedding
from .._grid.operator import own_layers
from .._grid.splitting import grid_dynamics, is_split
from .._propagation.kernels.choice import Dynamics
from .._propagation.kernels.probes import VECTOR
from .._propagation.system import FIELD, Probe, System, widened
from .._sampling.named_drive import NamedDrive, TermGroup, beside, named_drive
from .._sampling.sampled import Sampled
from .._sampling.states import Layout
from .._targets.target_sum import TargetSum
from .._utils import Array
from .._utils.functions import (
    Unknown,
    UserFunction,
    collecting,
    comparing_all,
    dumps,
    notice_changes,
)
from .._utils.qutip_private import dims_of
from .._utils.validate import Undefined, cut, midpoints, trapezoid_weights
from .matrices import matrix_dynamics
from .statement import Statement

KEEP_SPLIT = "Keep to T(k) + V(x) on one grid, with small matrices of internal levels and no c_ops."
_EARLY_BYTES = 1e8  # Up to this size of its tables, a Problem is sampled on finer steps at once.
_MOST_POINTS, _MOST_PARTS = 2e5, 128  # Of finer times, and of the parts into which a step is cut.


@dataclass(frozen=True)
class DiscreteProblem:
    """A problem on one time grid: plain arrays, and the samples from which they were made."""

    statement: Statement
    system: System
    targets: TargetSum
    H: Sampled  # At the midpoints, with any absorber, but without the terms that take names.
    c_ops: list[Sampled]
    shown: Embedding | None  # The grid of the system, or else that of a target.
    why_matrices: str  # If there are grids, what keeps the problem from the split operator.
    early: "DiscreteProblem | None" = None  # What `finer` returns, if it was sampled early.

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the user's functions too, even if they are lambdas."""
        return _unpickled, (dumps(vars(self)),)

    @property
    def layout(self) -> Layout:
        return self.statement.layout

    @property
    def limits(self) -> Limits:
        return self.statement.limits

    @property
    def has_exact_steps(self) -> bool:
        """Whether finer steps would change nothing."""
        is_split = self.statement.embedding and not self.why_matrices
        return self.statement.is_constant and not is_split and self.targets.is_final

    @property
    def live_functions(self) -> list[UserFunction]:
        """Those of the user's that are called during a run, or for its e_ops."""
        return [function for function in self.statement.functions if function.is_live]

    @property
    def held_fields(self) -> set[str]:
        """The names of the fields that running targets take."""
        terms = [term for term in self.targets.all_terms if not term.final]
        names = {n for t in terms for p in t.functional.probes if p.source for n in p.source.names}
        return names & {control.name for control in self.limits.controls[: self.limits.fields]}

    def frozen(self) -> "DiscreteProblem":
        """Go on with copies of the user's functions, which later changes of variables do not reach.

        Small problems are sampled on finer steps now, so that the check of the time step holds even
        for functions that cannot be copied.
        """
        statement, tables = self.statement, [self.H.table, *(p.values for p in self.system.probes)]
        size = sum(table.nbytes for table in tables if table is not None and table.ndim > 1)
        is_sampled = len(statement.functions) > len(self.live_functions)
        early = (
            self.finer()
            if is_sampled and size < _EARLY_BYTES and not self.has_exact_steps
            else None
        )
        if statement.functions:
            times = midpoints(statement.tlist)[
                (np.arange(1, 7) * 0.618034 % 1 * len(self.limits.dt)).astype(int)
            ]
            names = beside(self.limits, statement.first.field, 0.3)
            for function in statement.functions:
                function.freeze(times, names)
        return replace(self, early=early)

    def finer(self) -> "DiscreteProblem | None":
        """Return the problem on steps that show the error of these; None if it has no values there.

        A carrier whose phase turns by a multiple of 2 pi in a step hides from halved steps too, so
        each step is cut at another place. While H still looks rough, the steps are cut further.
        """
        if self.early:
            return self.early
        parts, count = 2, len(self.limits.dt)
        with contextlib.suppress(Undefined, MemoryError):  # A function may know only tlist.
            while True:
                golden = np.arange(1, count * (parts - 1) + 1) * (np.sqrt(5) - 1) / 2 % 1 - 0.5
                shifts = 0.7 * golden.reshape(count, -1) / (parts - 1)
                times = cut(self.statement.tlist, np.arange(1, parts) / parts + shifts)
                finer, parts = discretise(self.statement, times), 4 * parts
                if parts > _MOST_PARTS or parts * count > _MOST_POINTS or _is_resolved(finer):
                    return finer
        return None

    def held(self, field: Array) -> tuple[Sampled, list[Sampled]]:
        """Return H without the linear controls, and the c_ops, with the names' terms in them."""
        H, c_ops = self.H, list(self.c_ops)
        parts, potential = self.named_parts(field)
        for group, part in parts:
            if group.in_c_ops:
                c_ops.append(part)
            else:
                H = H.plus(part.parts, part.coefficients)
        if potential is not None:
            H = replace(H.plus_table(potential), embedding=self.shown)
        return H, c_ops

    def named_parts(self, field: Array) -> tuple[list[tuple[TermGroup, Sampled]], Array | None]:
        """Return each group of terms with names under `field`, and their potentials on a grid."""
        if self.system.drive is None:
            return [], None
        drive, inputs = widened(self.system.drive, field)
        assert isinstance(drive, NamedDrive)
        parts = [
            (
                group,
                Sampled(
                    ops,
                    drive.weights(k, inputs.memo[0][k]) + 0j,
                    0 * ops[0],
                    embedding_of(ops[0].data),
                ),
            )
            for k, group in enumerate(drive.groups)
            if (ops := group.operators)
        ]
        return parts, inputs.potential


def _unpickled(content: bytes) -> DiscreteProblem:
    return DiscreteProblem(**pickle.loads(content))


@own_layers()
def discretise(statement: Statement, times: Array | None = None) -> DiscreteProblem:
    """Sample the problem on `times`: by default its own tlist, or else that with its steps cut."""
    times = statement.tlist if times is None else times
    notice_changes(function for function in statement.functions if not function.is_live)
    # On its own times the problem is validated, and so its functions are compared in full.
    validating = comparing_all() if times is statement.tlist else contextlib.nullcontext()
    with collecting(statement.functions), validating:
        terms = [term for target in statement.targets for term in target.sample(times)]
        constraints = [one.sample(times) for one in statement.constraints]
    targets = TargetSum(terms, trapezoid_weights(times), statement.exponent, constraints)
    shown, H = _common_grid(statement), statement.H.sample(midpoints(times))
    if (rate := statement.absorption_rate) is not None:
        absorber = Qobj(GridData(statement.embedding, 0, -1j * rate), dims_of(H.zero))
        H = H.plus([absorber], np.ones((1, 1)))
    c_ops = [op.sample(midpoints(times)) for op in statement.c_ops]
    _require_used_names(statement, targets.probes)

    why_matrices, limits, layout = _why_matrices(statement, H), statement.limits, statement.layout
    split = None if why_matrices else statement.embedding
    dynamics_with = partial(_dynamics, H, c_ops, split, layout, statement.operators)
    guess, drive = statement.first.field.repeat((len(times) - 1) // len(limits.dt), axis=1), None
    if any(control.name for control in limits.controls):
        drive = named_drive(statement.named, bool(split), dynamics_with, limits, guess, times)
    dynamics = dynamics_with([], False) if drive is None else drive.dynamics
    probes = targets.probes
    reads_operators = any(
        one.kind not in (VECTOR, FIELD) for one in probes + statement.e_ops.probes
    )
    system = System(times, dynamics, layout.initial(), probes, limits, reads_operators, drive)
    if any(probe.kind == FIELD for probe in probes):
        targets = targets.with_functionals(lambda one: one.on(system, statement.operators, guess))
    return DiscreteProblem(statement, system, targets, H, c_ops, shown, why_matrices)


def _common_grid(statement: Statement) -> Embedding | None:
    """Return the grid of any part of the problem, after checking that they agree."""
    shared = statement.embedding
    others = [
        *(one for target in statement.all_targets for one in target.sources),
        *statement.c_ops,
    ]
    for one in others:
        shared = common_embedding(shared, one.embedding, what=f"{one.name} and the other operators")
    found = [one.embedding for one in (statement.H, *others)]
    for one_grid in found + [embedding_of(op.data) for op in statement.operators]:
        if statement.layout.mixed and one_grid and one_grid.levels == 1:
            raise ValueError(
                "c_ops, Liouvillians and a traceless psi0 cannot be used on a grid, but this is on "
                f"{one_grid.mesh}. Model the loss with a complex potential or a mask, or "
                "project the operators onto a few eigenstates."
            )
    return None if statement.H.zero.issuper else shared


def _dynamics(
    H: Sampled,
    c_ops: list[Sampled],
    split: Embedding | None,
    layout: Layout,
    linear: list[Qobj],
    others: list[Qobj],
    takes_potential: bool,
) -> Dynamics:
    """Return the dynamics with a real field for each operator. The `others` may be any at all."""
    ops = linear + others or [H.zero]  # The kernels have at least one field.
    if not split:
        return matrix_dynamics(H.without_table(), c_ops, ops, layout)
    dynamics = grid_dynamics(H.terms, H.table, ops, split, layout.blocks, takes_potential)
    if dynamics.interaction and (layout.blocks > 1 or not layout.has_kets):
        raise ValueError(
            "With grid.interaction, psi0 must be one ket, but is "
            f"{'a list' if layout.listed else 'a density matrix'}. For several condensates, use "
            "optimize_ensemble."
        )
    return dynamics


def _why_matrices(statement: Statement, H: Sampled) -> str:
    """Say why a problem on a grid cannot use the split operator, or refuse it if it is large."""
    if not statement.embeddings:
        return ""
    named = [term for group in statement.named for term in group.terms]
    ops = [(f"term {k} of H", part) for k, part in enumerate(H.parts)]
    ops += [(f"the operator of linear control {j}", op) for j, op in enumerate(statement.operators)]
    ops += [(f"the term of H with {min(t.names, default='')!r}", t.like) for t in named]
    if statement.layout.mixed or statement.embedding is None:
        cause = "its state is a density matrix" if statement.layout.mixed else "it has two grids"
    else:
        others = (name for name, op in ops if not is_split(op, statement.embedding))
        cause = next((f"{name} is not T(k) + V(x)" for name in others), "")
    if cause and (points := max(one.points for one in statement.embeddings)) > LARGEST_MATRIX:
        raise ValueError(
            f"On a grid of more than {LARGEST_MATRIX} points the problem cannot run as matrices, "
            f"but it would have to on its {points}, because {cause}. {KEEP_SPLIT}"
        )
    return cause


def _require_used_names(statement: Statement, probes: list[Probe]) -> None:
    for value in statement.args.values():
        if isinstance(value, Unknown) and value.was_used:  # A function has caught the refusal.
            value.refuse()
    used = {name for group in statement.named for term in group.terms for name in term.names}
    used = used.union(*(probe.source.names for probe in probes if probe.source))
    for name in (control.name for control in statement.limits.controls):
        if name is not None and name not in used:
            raise ValueError(
                f"controls has the name {name!r}, but nothing in H, c_ops or the targets uses it. "
                f"Give a coefficient that argument, as in [op, lambda t, {name}: ...]. In a "
                "potential it must have no default."
            )


def _is_resolved(problem: DiscreteProblem) -> bool:
    """Tell whether each coefficient lies near the line between its neighbours."""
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
