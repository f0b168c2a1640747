"""A result in words: the rows of its table."""

import numpy as np

from .._utils import Array
from .._utils.validate import trapezoid_weights
from .record import ConstraintResult, Record, TermResult, number

NEGLIGIBLE = 1e-5  # A probability.
_MOST_LISTED = 4

Rows = list[tuple[str, str]]


def percent(probability: float) -> str:
    return f"{100 * probability:.3g} %"


def achieved(term: TermResult, times: Array) -> str:
    """Say what a term reached in its own units, without its weight and the 1/T."""
    weights = trapezoid_weights(times) * (1 if term.window is None else term.window)
    where = " in its window" if term.window is not None else ""
    if "band" in term.extras:
        return f"power {term.value / (term.weight or 1):.3g} in its band"
    if "filter" in term.extras:
        return f"infidelity {term.curve[-1]:.3g} from the noise"
    if term.final:
        return f"{number(term.curve[-1])} at the end"
    counted = weights > 0
    if term.reference is not None:
        miss = np.average((term.curve - term.reference)[counted] ** 2, weights=weights[counted])
        return f"RMS error {np.sqrt(miss):.3g}{where}"
    return f"mean {number(np.average(term.curve[counted], weights=weights[counted]))}{where}"


def standing(one: ConstraintResult) -> str:
    """Say what a constraint's worst value is, and what it should be."""
    sides = [
        f"{word} {number(x)}"
        for word, x in (("at least", one.at_least), ("at most", one.at_most))
        if x is not None
    ]
    verdict = "met" if one.met else f"missed by {one.miss:.3g}"
    return f"{number(one.value)} ({' and '.join(sides)}: {verdict})"


def figures(record: Record) -> Rows:
    rows = [("J", f"{record.J1 + record.J2:.7g}"), ("J1", f"{record.J1:.7g}")]
    for term in record.mean_terms():
        rows.append((f"J1 from {term.label}", f"{term.value:.7g} ({achieved(term, record.times)})"))
    if record.terms and (values := [member.J1 for member in record.members]):
        worst, best = (
            f"{number(values[k])} (member {k})" for k in (np.argmin(values), np.argmax(values))
        )
        rows.append((f"J1 of {len(values)} members", f"from {worst} to {best}"))
    rows.append(("J2", f"{record.J2:.7g}"))
    for one in record.constraints:
        when = f" at t = {one.time:g}" if one.time is not None else ""
        rows.append((f"Constraint {one.label}", standing(one) + when))
    return rows


def controls(record: Record, fluence: Array) -> Rows:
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
    history = record.history
    spent = f"{history.sweeps[-1]} sweeps, {history.seconds[-1]:.3g} s"
    rows = [("Iterations", f"{len(history.J) - 1} of {record.stats['method']} ({spent})")]
    return [
        *rows,
        ("Status", record.ending.message),
        *(("Warning", one) for one in record.warnings or []),
    ]
