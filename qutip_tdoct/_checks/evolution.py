"""Checks of the states of a run, which need no further model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._grid.data import as_grid_data
from .._grid.mesh import LEAK, Embedding, at_highest_momenta, at_open_ends
from .._grid.operator import linearised
from .._propagation.kernels.grids.dynamics import GridDynamics
from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._results.trajectory import Trajectory
from .._sampling.sampled import Sampled, lowest_value, scale, skew_part
from . import STEP_ERROR, Finding, Outcome

_GROWTH = 1e-6
_ABSORBED_LEAK = 1e-2  # In place of `LEAK`, at an end on which H has an absorber.
_MISLEADING = 3.0


def growing_norm(outcome: Outcome) -> Iterator[Finding]:
    """Find a norm that grows, as it does after a slip of sign that makes H non-Hermitian."""
    trajectory = outcome.trajectory
    if isinstance(dynamics := trajectory.dynamics, MatrixDynamics) and dynamics.is_hermitian:
        return
    layout = trajectory.problem.layout
    norms = layout.populations(trajectory.frames).sum(axis=2) / (layout.deviation or 1)
    # After a loss, a gain may stay below 1.
    growth = (norms - np.minimum.accumulate(norms)).max()
    if growth > _GROWTH:
        names = " and ".join(dict.fromkeys(_culprits(trajectory))) or "H or a Liouvillian in c_ops"
        yield Finding(
            f"The norm grows: its square rises by {growth:.3g}, and reaches {norms.max():.4g}. "
            f"What amplifies, and is not Hermitian, is {names}. Unless gain is meant, check "
            "that each term has its adjoint beside it, with the conjugate coefficient.",
            "norm",
            growth,
        )


def _culprits(trajectory: Trajectory) -> Iterator[str]:
    """Name the terms of H that are not Hermitian, alone or with their partners."""
    problem = trajectory.problem
    H, terms = problem.H, problem.statement.H.terms
    names = [signal.name.removeprefix("The coefficient of ") for _, signal in terms]
    if H.zero.issuper:
        return
    if skew_part(H, "H").any():
        for k in range(len(names)):
            if _amplifies(_some(H, [k])) and all(
                skew_part(_some(H, [k, j]), "H").any() for j in range(len(names)) if j != k
            ):
                yield names[k]
        if _amplifies(replace(_some(H, list(range(len(names), len(H.parts)))), table=H.table)):
            yield "a function in H"
    for group, part in problem.named_parts(trajectory.field)[0]:
        if not group.in_c_ops and _amplifies(part):
            own = " + ".join(
                dict.fromkeys(t.name.removeprefix("The coefficient of ") for t in group.terms)
            )
            taken = sorted({repr(name) for term in group.terms for name in term.names})
            yield f"{own}, with {', '.join(taken)}"


def _some(H: Sampled, chosen: list[int]) -> Sampled:
    return Sampled([H.parts[k] for k in chosen], H.coefficients[:, chosen], H.zero, H.embedding)


def _amplifies(op: Sampled) -> bool:
    """Tell whether ``A + i B`` has a B with a positive eigenvalue."""
    if not (op.parts or op.table is not None) or not skew_part(op, "H").any():
        return False
    B = replace(op, parts=list(map(linearised, op.parts))).hermitian_parts()[1]
    loss = replace(B, coefficients=-B.coefficients, table=None if B.table is None else -B.table)
    return lowest_value(loss, "H") < -1e-10 * scale(loss)


def grid_edges(outcome: Outcome) -> Iterator[Finding]:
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
                "it wraps around. Widen the grid, or give it a mask. If it is a ring or a box, say "
                "so with periodic=True or walls=True."
            )
            yield Finding(warning, "edge", leaks.max())
        if (leak := at_highest_momenta(mesh, states)) > LEAK:
            warning = (
                f"The state reaches the grid's highest momenta (probability {leak:.1e}), where "
                "it aliases. Use more grid points."
                + " Shorten the step first: it can scatter the state to such momenta."
                * _is_long(trajectory)
            )
            yield Finding(warning, "momenta", leak, unless=STEP_ERROR)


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


def coarse_spectrum(outcome: Outcome) -> Iterator[Finding]:
    """Find a filter function whose peaks hide between the frequencies of its spectrum."""
    if (record := outcome.record) is None or len(record.history.J) == 1:
        return
    shown: list[Any] = [*record.terms, *record.constraints]
    for one in shown:
        value, between = one.extras.get("between", (0, 0))
        if between > _MISLEADING * value and between > 1e-9:
            yield Finding(
                f"The spectrum of {one.label!r} is too coarse: its frequencies give the infidelity "
                f"{value:.2g}, but those midway between them give {between:.2g}. Space them by "
                f"less than {3 / (record.times[-1] - record.times[0]):.2g} where the noise counts.",
                f"spectrum {one.label}",
                between,
            )
