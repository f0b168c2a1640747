"""Whether a run has hidden a filter function's peaks between the frequencies of its spectrum."""

from collections.abc import Iterator
from typing import Any

from .finding import Finding, Outcome

_MISLEADING = 3.0


def check(outcome: Outcome) -> Iterator[Finding]:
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
