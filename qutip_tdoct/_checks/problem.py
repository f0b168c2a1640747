"""Checks before a run: signs that the problem does not say what its user means."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qutip import Qobj

from .._grid.data import as_grid_data
from .._problem.discretise import KEEP_SPLIT, DiscreteProblem
from .._sampling.sampled import Sampled, skew_part
from .._sampling.varying import Varying
from .._targets.functional import Term
from .._utils import Array, warn
from .._utils.functions import Unknown
from .._utils.matrices import SMALL
from .._utils.signals import Signal
from . import Finding

_LOSS = 1e-3  # The probability from which a state counts as lying under the mask.


def checked(problem: DiscreteProblem) -> DiscreteProblem:
    """Warn of what speaks against a problem, and return it."""
    for check in (
        _ignored_arguments,
        _coarse_targets,
        _gates_as_observables,
        _mixed_targets,
        _lost_split_operator,
        _lost_mask,
        _shapes_behind_lines,
        _states_under_mask,
    ):
        for finding in check(problem):
            warn(finding.warning, finding.category)
    return problem


def _ignored_arguments(problem: DiscreteProblem) -> Iterator[Finding]:
    """Find a constant potential whose function could have taken t or args.

    In ``lambda x, a=a: ...`` the default is meant to hold, but perhaps not in
    ``lambda x, u=0: ...``.
    """
    statement = problem.statement
    found = {}
    for name, default in statement.notes:
        given: Any = statement.args.get(name, default)
        if not name.isidentifier():  # It is another note.
            continue
        if name == "t" or isinstance(given, Unknown):
            found[name] = default, "the time" if name == "t" else "the optimised name"
        elif not np.array_equal(given, default):
            found[name] = default, f"args[{name!r}] = {given}"
    for name, (default, other) in found.items():
        yield Finding(
            f"A potential keeps its default {name}={default} and ignores {other}, since all its "
            f"further arguments have defaults. To follow {name}, give it no default. If the "
            "default is meant, give that argument another name.",
            category=UserWarning,
        )


def _coarse_targets(problem: DiscreteProblem) -> Iterator[Finding]:
    """Find a running target that changes too much within a step."""
    terms = problem.targets.all_terms
    held = {term.name for term in terms if term.functional.holds_operators}
    for target in problem.statement.all_targets:
        for context in target.contexts if not target.final else ():
            for _, source in context.sources if context.name not in held else ():
                if isinstance(source, Varying | Signal):
                    yield from _if_rough(source, context.name, context.tlist)


def _if_rough(source: Varying | Signal, name: str, tlist: Array) -> Iterator[Finding]:
    """Compare a signal or a Qobj, inside some intervals, with the line between their ends."""
    if isinstance(source, Varying) and source.named:  # The step check sees what the field does.
        return
    picked = _spread(len(tlist) - 1, 40)
    fraction = 0.382  # Irrational enough to see through aliasing.
    start, stop = tlist[picked], tlist[picked + 1]
    times = np.column_stack([start, start + fraction * (stop - start), stop]).ravel()
    line = np.array([1 - fraction, -1, fraction])
    if isinstance(source, Signal):
        columns = source(times)[:, None]
    else:
        sampled = source.sample(times, gaussians=True).without_table()
        columns = np.broadcast_to(sampled.coefficients, (len(times), len(sampled.parts)))
        columns = np.hstack([columns, *(gaussian.centres for gaussian in sampled.gaussians)])
    if isinstance(source, Varying) and source.zero.isket:
        # Only the projector counts, not the global phase.
        kets = (columns @ [part.full()[:, 0] for part in sampled.parts]).reshape(len(picked), 3, -1)
        overlaps = abs(kets.conj() @ kets.transpose(0, 2, 1)) ** 2
        rough = overlaps @ line @ line > 0.15**2
    else:
        bend = abs(line @ columns.reshape(len(picked), 3, -1))
        rough = (bend > 0.25 * abs(columns).max(axis=0)).any(axis=1)
    if rough.sum() > max(2, 0.25 * len(picked)):
        yield Finding(
            f"tlist is too coarse for the oscillation of {name}: it changes too much within "
            f"steps of {(stop - start)[rough].max():.3g}. Use ten or more points a period."
        )


def _bare_operators(problem: DiscreteProblem, terms: list[Term]) -> Iterator[tuple[str, Sampled]]:
    """Yield the name and the operator of each of `terms` that was given without a `Target`."""
    for term in terms:
        is_bare = any(
            one.is_bare and one.name == term.name for one in problem.statement.all_targets
        )
        if is_bare and (op := term.functional.ket_or_operator) and op.zero.isoper and op.parts:
            yield term.name, op


def _gates_as_observables(problem: DiscreteProblem) -> Iterator[Finding]:
    """Find a plain target that maps the kets of psi0 onto each other, as X, H and CZ do."""
    layout, unit = problem.layout, np.eye(problem.layout.states)
    for name, op in _bare_operators(problem, problem.targets.all_terms if len(unit) > 1 else []):
        if op.table is not None or op.named:
            continue
        images = [sum(c[-1] * (part @ ket).full() for part, c in op.terms) for ket in layout.given]
        U = layout.purified.conj() @ np.hstack(images)
        if abs(U @ U - unit).max() < 1e-6 < abs(U - unit).max():
            yield Finding(
                f"{name} is read as an observable, so J1 is its mean expectation value over "
                f"the {len(unit)} kets of psi0 and not a gate fidelity. For the gate, use "
                "follow_gate(U). If the observable is meant, wrap it in Target(...).",
                category=UserWarning,
            )


def _mixed_targets(problem: DiscreteProblem) -> Iterator[Finding]:
    """Find a mixed state as a plain target: as an observable it asks for its leading ket."""
    if (layout := problem.layout).has_kets or layout.levels > SMALL**2:
        return
    for name, op in _bare_operators(problem, problem.targets.terms):
        if op.embedding:
            continue
        rho = op.rows(slice(-1, None)).reshape(op.zero.shape)
        if abs(rho.trace() - 1) > 1e-9 or (values := np.linalg.eigvalsh(rho))[0] < -1e-9:
            continue
        if values[-1] < 0.99:
            yield Finding(
                f"{name} is a mixed density matrix, but is read as an observable. Tr(O rho) "
                f"is largest, {values[-1]:.3g}, for its leading eigenstate and not for itself. To "
                "reach it, give its distance with function_of. If the observable is meant, wrap it "
                "in Target(...).",
                category=UserWarning,
            )


def _lost_split_operator(problem: DiscreteProblem) -> Iterator[Finding]:
    """Find a problem on a grid that has to run as matrices, which is slow."""
    if cause := problem.why_matrices:
        points = max(one.points for one in problem.statement.embeddings)
        yield Finding(
            f"This problem runs as matrices and not on the split operator, because {cause}. A step "
            f"on its {problem.layout.block} entries then takes at least "
            f"{np.ceil(points / np.log2(points)):.0f} times as long. {KEEP_SPLIT}",
            category=UserWarning,
        )


def _shapes_behind_lines(problem: DiscreteProblem) -> Iterator[Finding]:
    """Find a shape that multiplies a field after the response of its basis."""
    for control in problem.limits.controls:
        if (
            control.basis is not None
            and control.basis.response is not None
            and control.shape.min() < 1
        ):
            yield Finding(
                f"The shape of {control.label} multiplies the field after the response of its "
                "basis, where no generator can apply it, so the weights are not the numbers to "
                "upload. Give sample_time and response to the Control instead of bases.steps, "
                "and upload result.waveforms."
            )


def _lost_mask(problem: DiscreteProblem) -> Iterator[Finding]:
    """Find parts that come from a masked grid of which the equation of motion knows nothing."""
    statement = problem.statement
    meshes = [one.mesh for one in (problem.shown, *statement.embeddings) if one] + statement.origins
    masked = [mesh for mesh in meshes if mesh.has_mask]
    if masked and (
        problem.H.zero.issuper or not (statement.embeddings or skew_part(problem.H, "H").any())
    ):
        yield Finding(
            f"The mask of {masked[0]} does not act, so nothing is absorbed: H and the controls "
            "have become plain matrices. Pass them as the grid made them, or add an imaginary "
            "potential to H."
        )


def _states_under_mask(problem: DiscreteProblem) -> Iterator[Finding]:
    """Find a psi0 or a target that lies where a mask absorbs."""
    tlist = problem.statement.tlist
    if (rate := problem.statement.absorption_rate) is None:
        return
    lost = -np.expm1(-2 * rate * np.ptp(tlist))  # By a state that stays where it is.
    states = {"psi0": np.array([_density(state) for state in problem.layout.given])}
    for term in problem.targets.terms:
        if term.weight > 0 and term.functional.ket_or_operator is not None:
            states[term.name] = _where(term.functional.ket_or_operator, rate > 0)
    for name, densities in states.items():
        if (loss := (densities @ lost).max(initial=0)) > _LOSS:
            yield Finding(
                f"{name} lies under the mask, which would absorb {100 * loss:.3g} % of it over "
                "this run. Widen the grid or narrow the mask; on a radial grid, absorb at "
                "the outer end alone with absorber=(0, width) and walls=True."
            )


def _density(state: Qobj) -> Array:
    """Return the population of each basis state in a ket or a density matrix."""
    return abs(state.full()[:, 0]) ** 2 if state.isket else state.diag().real


def _where(target: Sampled, masked: Array) -> Array:
    """Return where a target wants the state, as probabilities of shape (some times, levels).

    `masked` is True on the levels at which a mask absorbs.
    """
    rows = [
        gaussian.density(n) for gaussian in target.gaussians for n in _spread(len(gaussian.centres))
    ]
    times = _spread(len(target.coefficients if target.table is None else target.table))
    if target.zero.isket:
        rows += list(abs(target.rows(times)) ** 2)
    elif target.table is None and len(target.parts) == 1:
        data = as_grid_data(target.parts[0].data)
        wanted = np.maximum(data.potential.real, 0) if data and data.is_diagonal else 0 * masked
        if wanted[masked].sum() > 0.99 * wanted.sum():  # Most operators reach everywhere.
            rows.append(wanted / wanted.sum())
    return np.reshape(rows, (-1, len(masked)))


def _spread(count: int, most: int = 25) -> Array:
    """Return at `most` so many evenly spread indices below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))
