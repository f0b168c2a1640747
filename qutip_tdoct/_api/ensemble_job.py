"""The `Job` of an ensemble: where its members run, and the record of each."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._controls.limits import Limits
from .._optimize.run import Snapshot
from .._problem.lower import Discrete
from .._propagation import engines
from .._propagation.alike import in_groups
from .._propagation.blocks import Blocks, RemoteBlocks
from .._propagation.mean import EnsembleMean
from .._propagation.members import Ensemble
from .._propagation.readings import each_ones_readings
from .._propagation.stack import stack
from .._propagation.sweeper import Sweeper
from .._results.record import ConstraintResult, Record, record_of
from .._results.text import number
from .._targets.shared_angles import SharedAngles
from .._utils import Array, machine, slices
from .._utils.qutip_private import usable_cores
from .job import Job

_CLEARLY_WORSE = 1e-4, 1e-2  # A loss of fidelity counts from the infidelity on, within this range.


class _LeaveAtOnce(Exception):
    """Leaves an executor without waiting for the sweeps that it still runs."""


@dataclass(frozen=True)
class EnsembleJob(Job):
    weights: Array
    limits: Limits
    angles: SharedAngles
    shares_angles: bool | None

    def optimise(self, cancelled: Callable[[], bool]) -> Record:
        options, models = self.options, [problem.model for problem in self.problems]
        stats, guess = {"weights": self.weights.tolist()}, self.start.guess.field
        if options.method == "monotonic":
            stacked = stack(models, self.weights, self.limits, len(in_groups(models, guess)) == 1)
            return self.run_on(Sweeper(stacked, options.max_memory), stats)
        objectives: Any = self.angles.objectives() if self.shares_angles else self.angles.members
        mean = EnsembleMean(objectives, self.weights)
        frame = self.angles if self.shares_angles else None
        # Any worker may come to hold every member.
        sharers = engines.sharers(options.map, options.num_cpus, len(models))
        allowed = machine.budget(options.max_memory, sharers) / (
            sharers if options.max_memory else 1
        )
        threads = (options.num_cpus or usable_cores()) if options.map == "serial" else 1
        first_read = guess.shape[1] if mean.is_final else 0
        blocks: Any = Blocks(models, self.weights, first_read, allowed, threads)
        record = None
        with (
            contextlib.suppress(_LeaveAtOnce),
            engines.executor(options.map, options.num_cpus, len(models)) as pool,
        ):
            if options.map != "serial":
                workers = engines.worker_count(options.map, options.num_cpus, len(models))
                blocks = RemoteBlocks(blocks, pool, workers)
            try:
                record = self.run_on(Ensemble(blocks, mean, frame, self.limits, guess), stats)
            finally:
                blocks.release()
            if record.ending.interrupted:
                raise _LeaveAtOnce
        assert record is not None
        return record

    def describe(self, snapshot: Snapshot, stats: dict[str, Any]) -> Record:
        whole, remarks = snapshot.point, []
        readings = self._readings(snapshot)
        if self.angles.families and self.shares_angles is not False:
            joined = np.hstack(readings := list(readings))
            remarks = [] if self.shares_angles else self._on_angles(joined)
        members = self._members(self.problems, readings, snapshot, stats)
        if self.shares_angles:
            problems = list(
                map(Discrete.with_objective, self.problems, self.angles.objectives(joined))
            )
            pairs = zip(self._members(problems, readings, snapshot, stats), members, strict=True)
            members = [replace(member, alone=alone) for member, alone in pairs]
        terms = [
            replace(t, label=f"member {k}, {t.label}", weight=w * t.weight, value=w * t.value)
            for k, (w, member) in enumerate(zip(stats["weights"], members, strict=True))
            for t in member.terms
        ]
        best = [member.ceiling for member in members]
        return replace(
            members[0],
            ceiling=None if None in best else float(self.weights @ np.array(best)),
            J1=whole.J1,
            J2=whole.J2,
            terms=terms,
            constraints=_worst_constraints(members),
            members=members,
            alone=None,
            remarks=remarks,
        )

    def _readings(self, snapshot: Snapshot) -> Iterable[Array]:
        """Return each member's at all times. The run may have only the last, or turned ones."""
        point, models = snapshot.point, [problem.model for problem in self.problems]
        if len(point.readings) == 1 or self.shares_angles:
            return each_ones_readings(models, point.field)
        return [point.readings[:, own] for own in slices(model.columns for model in models)]

    def _members(
        self,
        problems: list[Discrete],
        readings: Iterable[Array],
        snapshot: Snapshot,
        stats: dict[str, Any],
    ) -> list[Record]:
        whole, guess, records = snapshot.point, self.start.guess.field, []
        entries = slices(problem.model.dynamics.size for problem in problems)
        for k, (problem, own) in enumerate(zip(problems, readings, strict=True)):
            point = replace(
                whole,
                J1=float(problem.model.objective.shares(own).sum()),
                J2=problem.model.limits.penalty(whole.field),
                readings=own,
                final=whole.final[entries[k]],
                backends=[whole.backends[k % len(whole.backends)]],
            )
            records.append(record_of(problem, point, snapshot, guess, stats))
        return records

    def _on_angles(self, readings: Array) -> list[str]:
        return [
            f"Each member has taken its own angles for up_to in {label!r}, with which the mean "
            f"fidelity is {number(own)}. With one set for all it would be {number(common)}. If one "
            "correction must serve them all, pass shared_angles=True, and otherwise False."
            for label, own, common in self.angles.fidelities(readings)
            if own - common > np.clip(1 - own, *_CLEARLY_WORSE)
        ]


def _worst_constraints(members: list[Record]) -> list[ConstraintResult]:
    worst: dict[tuple[int, str], ConstraintResult] = {}
    for k, one in (pair for member in members for pair in enumerate(member.constraints)):
        worst[k, one.label] = max(
            worst.get((k, one.label), one), one, key=lambda c: (not c.met, c.miss)
        )
    return list(worst.values())
