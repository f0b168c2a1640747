"""The three stages in a row, and again on finer times."""

from dataclasses import dataclass, replace
from typing import Any, cast

from .._grid.operator import own_layers
from .._propagation.model import Model
from .._propagation.probe import Probe
from .._utils import Array
from .._utils.kept import comparing_all
from .._utils.pickling import is_picklable
from .._utils.validate import cut
from .lower import Discrete, lower
from .read import Arguments, Statement, read
from .refinement import refined
from .sample import sample
from .system import System

_EARLY_BYTES = 1e8  # Up to this size of its tables, a problem is sampled on finer steps at once.


@dataclass(frozen=True)
class Prepared:
    """A statement, and its discrete form on its own times."""

    statement: Statement
    discrete: Discrete
    has_functions: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out functions that do not pickle; they have been sampled already."""
        statement = self.statement
        if is_picklable((statement.system, statement.all_targets, statement.args)):
            return Prepared, (statement, self.discrete, self.has_functions)
        bare = replace(statement, system=cast(System, None), targets=[], constraints=[], args={})
        return Prepared, (bare, self.discrete, False)

    def settled(self) -> "Prepared":
        """Copy the functions that a run calls, and sample the finer steps if they are small.

        Later the functions may mean something else, as lambdas made in a loop do.
        """
        discrete = self.discrete
        tables = [discrete.sampled.H.table, *(probe.values for probe in discrete.model.probes)]
        size = sum(table.nbytes for table in tables if table is not None and table.ndim > 1)
        if size < _EARLY_BYTES and not discrete.has_exact_steps:
            discrete = replace(discrete, finer=self.finer())
        for function in discrete.functions:
            function.freeze()
        self.statement.e_ops.freeze()
        return replace(self, discrete=discrete)

    def finer(self) -> Model | None:
        """Return the problem on finer steps, or None if it cannot be had on them."""
        try:
            return self.discrete.finer or refined(self.with_cut_steps, self.statement.first.field)
        except (ValueError, RuntimeError, MemoryError):  # A function may know only tlist.
            return None

    @own_layers()
    def with_cut_steps(self, fractions: Array) -> Model:
        """Return the same problem, for propagation only, with each step `cut`."""
        if not self.has_functions:
            raise RuntimeError(
                "This needs the problem's functions, which could not be pickled. Repeat the "
                "call with continue_from=result and options={'max_iter': 0}."
            )
        statement = self.statement
        return lower(statement, sample(statement, cut(statement.tlist, fractions))).model


@own_layers()
@comparing_all()
def prepare(arguments: Arguments) -> Prepared:
    statement = read(arguments)
    sampled = sample(statement, statement.tlist)
    _require_used_names(statement, sampled.objective.probes)
    return Prepared(statement, lower(statement, sampled))


def _require_used_names(statement: Statement, probes: list[Probe]) -> None:
    used = {name for group in statement.system.named for term in group.terms for name in term.names}
    used = used.union(*(probe.source.names for probe in probes if probe.source))
    for name in (control.name for control in statement.limits.controls):
        if name is not None and name not in used:
            raise ValueError(
                f"controls has the name {name!r}, but nothing in H, c_ops or the targets uses it. "
                f"Give a coefficient that argument, as in [op, lambda t, {name}: ...]. In a "
                "potential it must have no default."
            )
