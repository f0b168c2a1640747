"""Checks after a run that look at its states and its results, and need no finer model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft

from .._controls.control_row import Band
from .._controls.limits import Limits
from .._grid.operator import linearised
from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._results.record import Record
from .._results.trajectory import Trajectory
from .._sampling.sampled import Sampled, lowest_value, scale, skew_part
from . import Finding, Outcome

_GROWTH = 1e-6  # The rise of the squared norm from which a warning is due.
_BAND_LEAK = 0.1  # The share of a field's power that may lie outside its band.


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
            if _amplifies(_only_parts(H, [k])) and all(
                skew_part(_only_parts(H, [k, j]), "H").any() for j in range(len(names)) if j != k
            ):
                yield names[k]
        if _amplifies(
            replace(_only_parts(H, list(range(len(names), len(H.parts)))), table=H.table)
        ):
            yield "a function in H"
    for group, part in problem.named_parts(trajectory.field)[0]:
        if not group.in_c_ops and _amplifies(part):
            own = " + ".join(
                dict.fromkeys(t.name.removeprefix("The coefficient of ") for t in group.terms)
            )
            taken = sorted({repr(name) for term in group.terms for name in term.names})
            yield f"{own}, with {', '.join(taken)}"


def _only_parts(H: Sampled, chosen: list[int]) -> Sampled:
    """Return the operator that has only the parts of `H` with the indices `chosen`."""
    return Sampled([H.parts[k] for k in chosen], H.coefficients[:, chosen], H.zero, H.embedding)


def _amplifies(op: Sampled) -> bool:
    """Tell whether ``op = A + i B``, with Hermitian A and B, has a positive eigenvalue of B."""
    if not (op.parts or op.table is not None) or not skew_part(op, "H").any():
        return False
    B = replace(op, parts=list(map(linearised, op.parts))).hermitian_parts()[1]
    loss = replace(B, coefficients=-B.coefficients, table=None if B.table is None else -B.table)
    return lowest_value(loss, "H") < -1e-10 * scale(loss)


def targets_own_warnings(outcome: Outcome) -> Iterator[Finding]:
    """Ask each term of the targets and the constraints what speaks against its result.

    Nothing is asked of a run that has only evaluated its guess.
    """
    if (record := outcome.record) is None or len(record.history.J) == 1:
        return
    results = record.terms_and_constraints
    for k, term, _ in outcome.trajectory.problem.targets.located_terms():
        for warning in term.functional.warnings(results[k].label, results[k].extras):
            yield Finding(*warning)


def leaking_bands(limits: Limits, record: Record) -> Iterator[str]:
    """Warn of each field whose real spectrum has much power outside its band.

    A band holds on the bins of a discrete Fourier transform, which describe a pulse that repeats.
    One that is 0 outside the run also has the frequencies between them.
    """
    for control, waveform in zip(limits.controls, record.waveforms, strict=False):
        if not isinstance(limit := control.limits.get("band"), Band):
            continue
        samples, size = waveform.samples, fft.next_fast_len(16 * len(waveform.samples), True)
        power = abs(fft.rfft(samples, size)) ** 2
        omega = 2 * np.pi * fft.rfftfreq(size, np.diff(waveform.edges).mean())
        low, high = np.transpose(sorted(limit.bands))
        # A shape is meant to widen each line by about a bin, but not to fill a gap between bands.
        margin = min([2 * np.pi / np.ptp(record.times), *(low[1:] - high[:-1]).clip(0) / 4])
        margin *= np.ptp(control.shape) > 0
        inside = ((low - margin <= omega[:, None]) & (omega[:, None] <= high + margin)).any(axis=1)
        if power[~inside].sum() > _BAND_LEAK * power.sum():
            yield (
                f"{power[~inside].sum() / power.sum():.0%} of the power of {control.label} lies "
                "outside its band. The band holds only at multiples of 2 pi / T = "
                f"{2 * np.pi / np.ptp(record.times):.3g}, and a pulse that starts and ends has "
                "the frequencies between them too. Give it a smooth shape, such as shapes.sin2, "
                "and keep the band's edges two such multiples away from what must not be driven; "
                "or use a longer run."
            )
