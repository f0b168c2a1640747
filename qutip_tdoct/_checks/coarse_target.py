"""Whether a running target changes too much within a step."""

from collections.abc import Iterator

import numpy as np

from .._problem.prepare import Prepared
from .._sampling.varying import Varying
from .._utils import Array
from .._utils.signals import Signal
from .finding import Finding


def check(problem: Prepared) -> Iterator[Finding]:
    terms = problem.discrete.sampled.objective.all_terms
    held = {term.name for term in terms if term.kind.holds_operators}
    for target in problem.statement.all_targets:
        for setting in target.settings if not target.final else ():
            for _, source in setting.sources if setting.name not in held else ():
                yield from _check(source, setting.name, setting.tlist)


def _check(source: Varying | Signal, name: str, tlist: Array) -> Iterator[Finding]:
    """Compare a signal or a Qobj, inside some intervals, with the line between their ends."""
    if isinstance(source, Varying) and source.named:  # The step check sees what the field does.
        return
    picked = np.unique(np.linspace(0, len(tlist) - 2, 40).astype(int))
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
