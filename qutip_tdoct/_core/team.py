"""One sweep on several threads.

Each has a system of its own, and runs the same compiled sweep on its share. A
series parts the kets. Whole matrices are worked out for a share of the intervals
each; every thread then takes the cheap steps, and finds the slopes of its own.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from .._backends.choice import KETS, Choice
from .._base.arrays import Array, aligned
from .._kernels.probes import Probes
from .._kernels.sweep import Slopes, Steering, Track, whole_track
from .propagator import Propagator

_FROM_NANOSECONDS = 1e7  # Shorter iterations gain too little.


class Team(Propagator):
    """A propagator with helpers, for the sweeps that leave the field as it is."""

    def __init__(self, choice: Choice, size: int, points: int, general: bool, threads: int) -> None:
        super().__init__(choice, size, points, general)
        self._by_kets = choice.parts == KETS
        self._members: list[Propagator] = []
        if choice.parts is None or choice.cost * points < _FROM_NANOSECONDS:
            return
        unit, end = self.system.lanes if self._by_kets else 1, self.system.share[1]
        count = min(threads, -(-end // unit))
        if count < 2 or not (self._by_kets or len(self.system.whole.kept) >= points):
            return
        edges = unit * np.linspace(0, -(-end // unit), count + 1).round().astype(int)
        for share in pairwise(np.minimum(edges, end)):
            member = Propagator(choice, size, points, general)
            if not self._by_kets:
                whole = member.system.whole._replace(
                    kept=self.system.whole.kept, keys=self.system.whole.keys
                )
                member.system = member.system._replace(whole=whole)
            member.system.share[:] = share
            self._members.append(member)

    def forward(
        self, table: Probes, track: Track, steering: Steering, readings: Array, span: range
    ) -> None:
        if not self._helps(table, steering):
            return super().forward(table, track, steering, readings, span)
        if not self._by_kets:
            self._each(lambda member, _: self._prepare(member, steering.field, span))
            return super().forward(table, track, steering, readings, span)
        own = np.zeros((len(self._members), *readings.shape), complex)

        def run(member: Propagator, k: int) -> None:
            member.forward(_private(table), self._track(member, track), steering, own[k], span)

        self._each(run)
        readings += own.sum(axis=0)
        self._gather()

    def backward(
        self,
        table: Probes,
        track: Track,
        steering: Steering,
        factors: Array,
        slopes: Slopes,
        span: range,
    ) -> None:
        if not self._helps(table, steering) or track.overwrite or slopes.at_points.size:
            return super().backward(table, track, steering, factors, slopes, span)
        own = np.zeros((len(self._members), *slopes.exact.shape))

        def run(member: Propagator, k: int) -> None:
            found = Slopes(own[k], slopes.at_points)
            member.backward(
                _private(table), self._track(member, track), steering, factors, found, span
            )

        self._each(run)
        slopes.exact[span.start : span.stop] = own[:, span.start : span.stop].sum(axis=0)
        self._gather()

    def _helps(self, table: Probes, steering: Steering) -> bool:
        """Steering ties all kets together at each step, and a probe's transform has one buffer."""
        return bool(self._members) and not (steering.mixing or table.fourier.execute)

    def _part(self, member: Propagator) -> slice:
        """Return the entries of the state that a member keeps right."""
        if self._by_kets:
            return slice(*member.system.share * member.system.levels)
        return slice(0, len(self.state))

    def _track(self, member: Propagator, track: Track) -> Track:
        part = self._part(member)
        member.state[:] = 0
        member.state[part] = self.state[part]
        return track._replace(state=member.state, low=part.start, high=part.stop)

    def _gather(self) -> None:
        for member in self._members:
            self.state[self._part(member)] = member.state[self._part(member)]

    def _prepare(self, member: Propagator, field: Array, span: range) -> None:
        """Have the member work out its matrices, by stepping a state that does not count."""
        member.state[:] = 0
        own = range(max(span.start, member.system.share[0]), min(span.stop, member.system.share[1]))
        member.advance(field, whole_track(member.state, member.state[None], 0, False), own)

    def _each(self, task: Callable[[Propagator, int], None]) -> None:
        """Run a task for each member; the first in this thread, where Ctrl-C arrives."""
        stop = threading.Event()
        for member in self._members:
            member.stop = stop
        with ThreadPoolExecutor(len(self._members) - 1) as pool:
            try:
                futures = [pool.submit(task, one, k) for k, one in enumerate(self._members) if k]
                task(self._members[0], 0)
                for future in futures:
                    future.result()
            finally:
                stop.set()


def _private(table: Probes) -> Probes:
    """Return the probes with work space of their own."""
    return table._replace(scratch=aligned(len(table.scratch)))
