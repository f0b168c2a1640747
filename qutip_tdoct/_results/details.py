"""The parts of a result that take more than the figures of the run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

from .._problem.discretise import DiscreteProblem
from .._propagation.system import at_points, values_of
from .._utils import Array
from .._utils.functions import Values
from . import views
from .record import Record
from .trajectory import Trajectory


class Computed:
    """Works the details out from the problem, when they are first needed."""

    def __init__(
        self, problem: DiscreteProblem, record: Record | None, store_states: bool | None
    ) -> None:
        """Without a record there are no controls."""
        given = (record.controls, record.args) if record else (problem.statement.first.field, {})
        self.trajectory, self.problem = Trajectory(problem, *given), problem
        self._record = record
        self.keeps_states = bool(store_states)
        self._has_states = (
            not problem.statement.e_ops.given if store_states is None else store_states
        )

    def __getstate__(self) -> dict[str, Any]:
        state = {"e_data": self.e_data, **self.__dict__}
        state.pop("states", None)
        return state

    @property
    def e_ops(self) -> dict[Any, Any]:
        return self.problem.statement.e_ops.available(self._values)

    @property
    def _values(self) -> Values:
        """Those of the names, at the points."""
        return values_of(self.problem.limits, at_points(self.trajectory.field))

    @cached_property
    def e_data(self) -> dict[Any, Any]:
        if not self.problem.statement.e_ops.given:
            return {}
        return self.problem.statement.e_ops.evaluate(
            self.trajectory.read, self.trajectory, self._values
        )

    @cached_property
    def states(self) -> Sequence[Any]:
        return self.trajectory.states() if self._has_states else []

    @cached_property
    def occupations(self) -> views.Occupations | None:
        return views.occupations(self.trajectory)

    @cached_property
    def density(self) -> views.Density | None:
        return views.density(self.trajectory, self._record.terms if self._record else [])

    @cached_property
    def guess_curves(self) -> dict[str, Array]:
        return views.guess_curves(self.trajectory, self._record) if self._record else {}

    @cached_property
    def transfer(self) -> views.Transfer | None:
        return views.transfer(self.trajectory)


@dataclass
class Stored:
    """The details that a file holds. A checkpoint of a running run has none."""

    e_data: dict[Any, Any] = field(default_factory=dict)
    states: Sequence[Any] = field(default_factory=list)
    occupations: views.Occupations | None = None
    density: views.Density | None = None
    transfer: views.Transfer | None = None
    guess_curves: dict[str, Array] = field(default_factory=dict)
    e_ops: dict[Any, Any] = field(default_factory=dict)
    keeps_states: bool = True

    @property
    def trajectory(self) -> NoReturn:
        raise RuntimeError(
            "This needs the problem itself, which a saved result does not hold. To get it, "
            "repeat the call with continue_from=result and options={'max_iter': 0}."
        )

    problem = trajectory


Details = Computed | Stored
