"""A result in words: the rows (name, text) of its summary, and the phrases in its plots' legends.

All of them are ASCII, so that they print in any console. A row with no text is left out.
"""

import numpy as np

from .._controls.limits import default_labels
from .._utils import Array
from .._utils.validate import trapezoid_weights
from .record import FIDELITY, ConstraintResult, Record, TermResult, correction, number

NEGLIGIBLE = 1e-5  # The probability up to which a loss is not reported.
_MOST_LISTED = 4  # More fields than this share one row.

Rows = list[tuple[str, str]]


def summary(record: Record, fluence: Array, checks: Rows) -> Rows:
    """Return all rows of a run: how it ended, its figures, its controls, its `checks`, its effort.

    `fluence` is that of each field.
    """
    history = record.history
    spent = f"{history.sweeps[-1]} sweeps over tlist, {history.seconds[-1]:.3g} s"
    return [
        ("Status", record.ending.message),
        *(("Warning", one) for one in record.warnings or []),
        *_figures(record),
        *(_constraint(one, record.constraint_error) for one in record.constraints),
        *_fields(record, fluence),
        *(
            (name, np.array2string(np.array(value), precision=7, threshold=8))
            for name, value in record.args.items()
        ),
        *checks,
        ("Iterations", f"{len(history.J) - 1} of the method {record.stats['method']!r} ({spent})"),
    ]


def _figures(record: Record) -> Rows:
    """Return the rows of J1, its terms, the range of an ensemble's members, J2 and J."""
    J2 = ("J2", f"{record.J2:.7g} (minus the cost of the controls, from alpha and other penalties)")
    if not record.terms:
        return [J2, ("J", f"{record.J2:.7g} (J2 alone, which the run maximises)")]
    error, best = record.error_of_J1, 1.0 if record.upper_bound is None else record.upper_bound
    limit = "" if record.upper_bound is None else f"; {best:.6g} at best"
    lost = correction(record.J1, error, best)
    meaning = "how well the targets are met" + ", less the estimated errors" * bool(lost)
    rows = [("J1", f"{number(record.J1, error, 7, best)} ({meaning}{limit})")]
    for term in record.mean_terms():
        part = number(term.value, error, 7, term.weight)
        rows.append((f"J1 from {term.label}", f"{part} ({achieved(term, record)})"))
    if values := [member.J1 for member in record.members]:
        lowest, highest = (
            f"{number(values[k], record.members[k].error_of_J1, 4, best)} (member {k})"
            for k in (np.argmin(values), np.argmax(values))
        )
        rows.append((f"J1 of {len(values)} members", f"from {lowest} to {highest}"))
    J = ("about " if lost else "") + number(record.J1 + record.J2 - lost, digits=7)
    return [*rows, J2, ("J", f"{J} (J1 + J2, which the run maximises)")]


def achieved(term: TermResult, record: Record) -> str:
    """Return what a term of this `record` has reached, in its own units and without its weight.

    That is the term's own `summary` if it has one. Otherwise it is the RMS distance of its curve
    from its reference, the end of a final term's curve, or the curve's mean. A fidelity F is given
    as the infidelity 1 - F, after any `correction` by the checks' errors.
    """
    if term.summary:
        return term.summary.format(value=term.value / (term.weight or 1), last=term.curve[-1])
    weights = trapezoid_weights(record.times) * (1 if term.window is None else term.window)
    counted, where = weights > 0, "over the run" if term.window is None else "in its window"
    if term.final:
        counted, where = np.array([-1]), "at the end"
    if term.reference is not None:
        miss = np.average((term.curve - term.reference)[counted] ** 2, weights=weights[counted])
        return f"RMS error {np.sqrt(miss):.3g} {where}"
    value = np.average(term.curve[counted], weights=weights[counted])
    error = record.error_of_J1 / (abs(term.weight) or 1)
    name = term.quantity if term.final else f"mean {term.quantity}"
    if not name.endswith(FIDELITY):
        return f"{name} {number(value, error)} {where}"
    lost = correction(value, error)
    infidelity = ("about " if lost else "") + f"{max(abs(1 - value) + lost, 1e-16):.1e}"
    return f"{name.replace(FIDELITY, 'infidelity')} {infidelity} {where}"


def bounds(one: ConstraintResult) -> dict[str, float]:
    """Return each bound of a constraint by its text, such as "at most 0.01"."""
    sides = ("at least", one.at_least), ("at most", one.at_most)
    return {f"{words} {x:.10g}": x for words, x in sides if x is not None}


def verdict(one: ConstraintResult) -> str:
    """Return whether a constraint is met, or by how much it is missed."""
    return "met" if one.met else f"missed by {one.miss:.3g}"


def _constraint(one: ConstraintResult, error: float) -> tuple[str, str]:
    """Return the row of a constraint: whether it is met, its range, and its worst value."""
    when = "" if one.time is None else f" at t = {one.time:g}"
    asked, found = " and ".join(bounds(one)), f"{one.quantity} {number(one.value, error)}{when}"
    if one.worst_ket is not None:
        asked += " for the mean over the kets"
        found = f"mean {found}; the worst ket of psi0 reaches {number(one.worst_ket, error)}"
    name = one.label if one.label.startswith("constraints") else f"Constraint {one.label}"
    return name, f"{verdict(one)} ({asked}): {found}"


def field_names(record: Record) -> list[str]:
    """Return what to call each field. One of several that have no label goes by its argument."""
    plain = default_labels(len(record.labels)) if record.labels[1:] else []
    # Parameters may stand between the fields in `controls`.
    unnamed = "field {}" if record.args else "field of controls[{}]"
    return [unnamed.format(j) if one in plain else one for j, one in enumerate(record.labels)]


def _fields(record: Record, fluence: Array) -> Rows:
    """Return the rows of the fields, with the peak and the `fluence` of what a generator plays."""
    peaks = [abs(one.samples).max() for one in record.waveforms]
    fields = list(zip(field_names(record), peaks, fluence, strict=True))
    if len(fields) > _MOST_LISTED:
        fields = [(f"{len(fields)} fields", max(peaks), fluence.sum())]
    return [
        (name, f"peak {peak:.4g}, fluence {own:.4g} (the integral of the square)")
        for name, peak, own in fields
    ]


def estimate(error: float | None, figure: str, cause: str) -> str:
    """Return the estimated error of a `figure` with its `cause`; nothing if either is missing."""
    return "" if error is None or not figure else f"{error:.1e} (in {figure}, from {cause})"
