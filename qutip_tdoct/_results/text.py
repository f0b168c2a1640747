"""A result in words: the rows (name, text) of its table, and the phrases in its plots' legends."""

import numpy as np

from .._utils import Array
from .._utils.validate import trapezoid_weights
from .record import ConstraintResult, Record, TermResult, number

NEGLIGIBLE = 1e-5  # The probability up to which a loss is not reported.
_MOST_LISTED = 4  # More fields than this share one row.

Rows = list[tuple[str, str]]


def percent(probability: float) -> str:
    """Return a probability as a percentage with three digits."""
    return f"{100 * probability:.3g} %"


def achieved(term: TermResult, times: Array, error: float = 0.0) -> str:
    """Return what a term has reached, in its own units and without its weight.

    That is the term's own `summary` if it has one. Otherwise it is the end of a final term's curve,
    the RMS distance of the curve from its reference, or the curve's mean.
    """
    if term.summary:
        return term.summary.format(value=term.value / (term.weight or 1), last=term.curve[-1])
    if term.final:
        return f"{number(term.curve[-1], error)} at the end"
    weights = trapezoid_weights(times) * (1 if term.window is None else term.window)
    counted, where = weights > 0, " in its window" if term.window is not None else ""
    if term.reference is not None:
        miss = np.average((term.curve - term.reference)[counted] ** 2, weights=weights[counted])
        return f"RMS error {np.sqrt(miss):.3g}{where}"
    return f"mean {number(np.average(term.curve[counted], weights=weights[counted]), error)}{where}"


def standing(one: ConstraintResult, error: float = 0.0) -> str:
    """Return a constraint's worst value, its range, and whether it is met."""
    sides = [
        f"{word} {number(x)}"
        for word, x in (("at least", one.at_least), ("at most", one.at_most))
        if x is not None
    ]
    verdict = "met" if one.met else f"missed by {one.miss:.3g}"
    return f"{number(one.value, error)} ({' and '.join(sides)}: {verdict})"


def figures(record: Record) -> Rows:
    """Return the rows of J, J1, each term, the range of the members, J2 and each constraint."""
    error = record.error_of_J1

    def sure(value: float) -> float:
        """Return a value that lies nearer to 1 than its error as no nearer than that."""
        return 1 - error if abs(1 - value) < error else value

    about = "about " * (sure(record.J1) != record.J1 and error > 1e-7)
    J1 = sure(record.J1)
    rows = [("J", f"{about}{J1 + record.J2:.7g}"), ("J1", f"{about}{J1:.7g}")]
    for term in record.mean_terms():
        rows.append(
            (
                f"J1 from {term.label}",
                f"{sure(term.value):.7g} ({achieved(term, record.times, error)})",
            )
        )
    if record.terms and (values := [member.J1 for member in record.members]):
        worst, best = (
            f"{number(values[k], record.members[k].error_of_J1)} (member {k})"
            for k in (np.argmin(values), np.argmax(values))
        )
        rows.append((f"J1 of {len(values)} members", f"from {worst} to {best}"))
    rows.append(("J2", f"{record.J2:.7g}"))
    for one in record.constraints:
        when = f" at t = {one.time:g}" if one.time is not None else ""
        rows.append((f"Constraint {one.label}", standing(one, record.constraint_error) + when))
    return rows


def controls(record: Record, fluence: Array) -> Rows:
    """Return the rows of the fields, given the `fluence` of each, and those of the parameters."""
    pairs = zip(record.labels, fluence, abs(record.controls).max(axis=1), strict=True)
    rows = [(label, f"fluence {own:.4g}, peak {peak:.4g}") for label, own, peak in pairs]
    if len(rows) > _MOST_LISTED:
        rows = [
            (
                f"{len(rows)} fields",
                f"fluence {fluence.sum():.4g}, peak {abs(record.controls).max():.4g}",
            )
        ]
    return rows + [
        (name, np.array2string(np.array(x), precision=7, threshold=8))
        for name, x in record.args.items()
    ]


def ending(record: Record) -> Rows:
    """Return the rows of the run's effort, of how it ended, and of each warning."""
    history = record.history
    spent = f"{history.sweeps[-1]} sweeps, {history.seconds[-1]:.3g} s"
    return [
        ("Iterations", f"{len(history.J) - 1} of {record.stats['method']} ({spent})"),
        ("Status", record.ending.message),
        *(("Warning", one) for one in record.warnings or []),
    ]
