"""From a `Statement` to arrays on a time grid: the `DiscreteProblem` that is solved.

`discretise` samples H and the c_ops at the middle of each interval, and builds the `System` from
the samples. A check that asks whether a finer model would agree calls it again, with other times.

On a grid, H stays the diagonals T(k) and V(x) if it can. Otherwise the equation of motion is one of
matrices, which the last part of the file builds. With a density matrix, the generator ``i L`` takes
the place of H, and acts on the columns of rho, stacked.
"""

import operator
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from qutip import Qobj

from .._controls.limits import Limits
from .._grid.data import LARGEST_MATRIX, GridData, embedding_of
from .._grid.mesh import Embedding, common_embedding
from .._grid.splitting import grid_dynamics, is_split
from .._propagation.kernels.choice import Dynamics
from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._propagation.kernels.probes import PRODUCT, VECTOR
from .._propagation.system import FIELD, NAMED, Probe, System, widened
from .._sampling.named_drive import NamedDrive, TermGroup, named_drive
from .._sampling.sampled import Sampled
from .._sampling.states import Layout
from .._targets.target_sum import TargetSum
from .._utils import Array, machine, side_by_side
from .._utils.functions import Unknown, UserFunction, dumps, notice_changes
from .._utils.matrices import Matrix, count_nonzero, identity, kron
from .._utils.qobjs import as_matrix
from .._utils.qutip_private import dims_of
from .._utils.validate import midpoints
from .statement import Statement, sample_targets

KEEP_SPLIT = "Keep to T(k) + V(x) on one grid, with small matrices of internal levels and no c_ops."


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
    early: "DiscreteProblem | None" = None  # What `finer_steps` gives, if sampled in advance.

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the user's functions too, even if they are lambdas."""
        return _unpickled, (dumps(vars(self)),)

    @property
    def layout(self) -> Layout:
        """How the states of psi0 lie in the propagated vector."""
        return self.statement.layout

    @property
    def limits(self) -> Limits:
        """The penalties and the limits of all rows of the field."""
        return self.statement.limits

    @property
    def has_exact_steps(self) -> bool:
        """Whether finer steps change nothing: H is constant on each, and all targets are final."""
        is_split = self.statement.embedding and not self.why_matrices
        is_constant = not self.statement.named and self.statement.has_constant_drift
        return is_constant and not is_split and self.targets.is_final and self.limits.is_staircase

    @property
    def live_functions(self) -> list[UserFunction]:
        """The user's functions that a run or its e_ops call, and that are not only sampled."""
        return [function for function in self.statement.functions if function.is_live]

    @property
    def held_fields(self) -> set[str]:
        """The names of the fields that running targets take directly, and not only through H."""
        terms = [term for term in self.targets.all_terms if not term.final]
        names = {n for t in terms for p in t.functional.probes if p.source for n in p.source.names}
        return names & {control.name for control in self.limits.controls[: self.limits.fields]}

    def held(self, field: Array) -> tuple[Sampled, list[Sampled]]:
        """Return H without the linear controls, and the c_ops, with the names as in `field`."""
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
        """Return each group of terms with names under `field`, and the potential with names.

        That potential has the shape (intervals, levels), and is None unless the problem is on a
        grid.
        """
        if self.system.drive is None:
            return [], None
        drive, inputs = widened(self.system.drive, field)
        assert isinstance(drive, NamedDrive)
        parts = []
        for k, group in enumerate(drive.groups):
            if ops := group.operators:
                weights = drive.weights(k, inputs.memo[0][k]) + 0j
                parts.append((group, Sampled(ops, weights, 0 * ops[0], embedding_of(ops[0].data))))
        return parts, inputs.potential


def _unpickled(content: bytes) -> DiscreteProblem:
    """Rebuild a problem from the pickle of its attributes."""
    return DiscreteProblem(**pickle.loads(content))


def discretise(
    statement: Statement, times: Array | None = None, share: Callable[..., Any] = operator.call
) -> DiscreteProblem:
    """Sample the problem on `times`: by default its own tlist, or else that with its steps cut.

    H and the c_ops are taken at the middle of each interval. `share` lets the members of an
    ensemble reuse each other's results; see `read`.
    """
    targets = statement.targets_on_tlist
    if times is None:
        times = statement.tlist
    else:
        notice_changes(function for function in statement.functions if not function.is_live)
        targets = sample_targets(statement.targets, statement.constraints, targets.exponent, times)
    shown, H = _common_grid(statement), statement.H.sample(middles := midpoints(times))
    if (rate := statement.absorption_rate) is not None:
        absorber = Qobj(GridData(statement.embedding, 0, -1j * rate), dims_of(H.zero))
        H = H.plus([absorber], np.ones((1, 1)))
    c_ops = [op.sample(middles) for op in statement.c_ops]
    _require_used_names(statement, targets.probes)

    why_matrices, limits, layout = _why_matrices(statement, H), statement.limits, statement.layout
    split = None if why_matrices else statement.embedding
    dynamics_with = partial(_dynamics, H, c_ops, split, layout, statement.operators)
    guess, drive = statement.first.field.repeat(len(middles) // len(limits.dt), axis=1), None
    if any(control.name for control in limits.controls):
        drive = named_drive(
            statement.named, bool(split), dynamics_with, limits, guess, times, share
        )
    dynamics = dynamics_with([], False) if drive is None else drive.dynamics
    probes = targets.probes
    kinds = [one.kind for one in probes + statement.e_ops.probes]
    highest_kind = PRODUCT if NAMED in kinds else max([VECTOR, *kinds])
    system = System(times, dynamics, layout.initial(), probes, limits, highest_kind, drive)
    if any(probe.kind == FIELD for probe in probes):
        targets = targets.with_functionals(lambda one: one.on(system, statement.operators, guess))
    return DiscreteProblem(statement, system, targets, H, c_ops, shown, why_matrices)


def _common_grid(statement: Statement) -> Embedding | None:
    """Return the grid of any part of the problem, or None, after checking that all parts agree."""
    shared = statement.embedding
    others = [
        *(one for target in statement.all_targets for one in target.sources),
        *statement.c_ops,
    ]
    for one in others:
        common_embedding(
            shared, *one.embeddings, what=(what := f"{one.name} and the other operators")
        )
        shared = common_embedding(shared, one.embedding, what=what)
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
    """Return the equation of motion, with a real field for each operator in `linear` and `others`.

    The `others` come from optimised names, and need not be Hermitian. `split` is the grid if the
    split operator applies. With `takes_potential`, a further potential is given for each sweep.
    """
    ops = linear + others or [H.zero]  # The kernels have at least one field.
    if not split:
        return _matrix_dynamics(H.without_table(), c_ops, ops, layout)
    dynamics = grid_dynamics(H.terms, H.table, ops, split, layout.blocks, takes_potential)
    if dynamics.interaction and (layout.blocks > 1 or not layout.has_kets):
        raise ValueError(
            "With grid.interaction, psi0 must be one ket, but is "
            f"{'a list' if layout.listed else 'a density matrix'}. For several condensates, use "
            "optimize_ensemble."
        )
    return dynamics


def _why_matrices(statement: Statement, H: Sampled) -> str:
    """Return why a problem on a grid cannot use the split operator, or "". Raise if it is large."""
    if not statement.embeddings:
        return ""
    named = [term for group in statement.named for term in group.terms]
    ops = [(f"term {k} of H", part) for k, part in enumerate(H.parts)]
    ops += [(f"the operator of linear control {j}", op) for j, op in enumerate(statement.operators)]
    ops += [(f"the term of H with {min(t.names, default='')!r}", t.like) for t in named]
    grid = statement.embedding or common_embedding(*statement.embeddings)
    if statement.layout.mixed or grid is None:
        cause = "its state is a density matrix" if statement.layout.mixed else "it has two grids"
    else:
        others = (name for name, op in ops if not is_split(op, grid))
        cause = next((f"{name} is not T(k) + V(x)" for name in others), "")
    if cause and (points := max(one.points for one in statement.embeddings)) > LARGEST_MATRIX:
        raise ValueError(
            f"On a grid of more than {LARGEST_MATRIX} points the problem cannot run as matrices, "
            f"but it would have to on its {points}, because {cause}. {KEEP_SPLIT}"
        )
    return cause


def _require_used_names(statement: Statement, probes: list[Probe]) -> None:
    """Raise if an optimised name is used where it cannot be, or if nothing uses one."""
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


# The equation of motion in matrices.


def _matrix_dynamics(
    H: Sampled, c_ops: list[Sampled], ops: list[Qobj], layout: Layout
) -> MatrixDynamics:
    """Return the equation of motion in matrices, with a field for each of the `ops`.

        i dpsi/dt = (sum_k coefficients[n, k] drift[k] + sum_j eps[j, n] controls[j]) psi

    on interval n. The terms of `H` become the ``drift``, with all constant ones summed into
    ``drift[0]``. For a density matrix, psi is rho with its columns stacked, the drift is ``i L``
    with the `c_ops` in it, and a Hermitian control acts as its commutator with rho.
    """
    terms = _terms(H)
    controls = [as_matrix(op.data) for op in ops]
    if layout.mixed:
        entries = sum(map(count_nonzero, [*(m for m, _ in terms), *controls]))
        jumps = sum(
            sum(count_nonzero(m) for m, _ in _terms(c)) ** 2 for c in c_ops if c.zero.isoper
        )
        machine.require(
            100 * (jumps + (0 if H.zero.issuper else 2 * entries * layout.levels)),
            f"The Liouvillian of {layout.levels} levels",
            "Use fewer levels, or sparser operators.",
        )
        terms = _liouvillian(H, c_ops)
        pairs = zip(ops, controls, strict=True)
        controls = [1j * c if op.issuper else _left(c) - _right(c.conj().T) for op, c in pairs]
    # One sum of the constant terms has a tighter norm, and is quicker.
    constant = sum((c[0] * m for m, c in terms if (c == c[0]).all()), start=0 * controls[0])
    terms = [(constant, np.ones(1)), *((m, c) for m, c in terms if (c != c[0]).any())]
    coefficients = side_by_side(*(c[:, None] for _, c in terms))
    return MatrixDynamics(
        [m for m, _ in terms], coefficients, controls, layout.blocks, layout.mixed
    )


def _terms(sampled: Sampled) -> list[tuple[Matrix, Array]]:
    """Return the matrix of each part, with its coefficients of shape (intervals or 1,)."""
    return [(as_matrix(part.data), coefficients) for part, coefficients in sampled.terms]


def _liouvillian(H: Sampled, c_ops: list[Sampled]) -> list[tuple[Matrix, Array]]:
    """Return the terms of ``i L``, each a matrix with its coefficients over time.

    L rho = -i (H rho - rho H^†) + sum_C (C rho C^† - {C^† C, rho} / 2)
    """
    terms = []
    if not H.zero.issuper:
        for m, c in _terms(H):
            if c.imag.any():
                terms += [(_left(m), c), (-_right(m.conj().T), c.conj())]
            else:
                terms.append((_left(m) - _right(m.conj().T), c))
    for sampled in (H, *c_ops):
        if sampled.zero.issuper:
            terms += [(1j * m, c) for m, c in _terms(sampled)]
        elif sampled is not H:
            for (a, f), (b, g) in product(_terms(sampled), repeat=2):
                loss = b.conj().T @ a
                dissipator = kron(b.conj(), a) - (_left(loss) + _right(loss)) / 2
                terms.append((1j * dissipator, f * g.conj()))
    return terms


def _left(matrix: Matrix) -> Matrix:
    """Return the matrix of ``rho -> matrix @ rho``, for a column-stacked rho."""
    return kron(identity(matrix.shape[0]), matrix)


def _right(matrix: Matrix) -> Matrix:
    """Return the matrix of ``rho -> rho @ matrix``, for a column-stacked rho."""
    return kron(matrix.T, identity(matrix.shape[0]))
