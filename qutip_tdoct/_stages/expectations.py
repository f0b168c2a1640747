"""The `e_ops`, checked before a run and evaluated after it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo

from .._base import Array, EOpsLike, describe, validate
from .._core.model import Probe
from .._functions.calls import call
from .._functions.pickling import is_picklable, with_present_variables
from .._grid.embedding import Embedding, common_embedding
from .._qobjs import qobjs
from .._sampling import observables, properties
from .._sampling.states import Layout
from .._sampling.varying import Varying, read_varying


class Expectations:
    """Operators become probes for one compiled sweep; functions get each Qobj."""

    def __init__(
        self, e_ops: EOpsLike | None, layout: Layout, embedding: Embedding | None, tlist: Array
    ) -> None:
        self.given: dict[Any, Any] = (
            dict(e_ops) if isinstance(e_ops, dict) else dict(enumerate(validate.listed(e_ops)))
        )
        self._layout, self._tlist, self._frozen = layout, tlist, dict[Any, Any]()
        self.probes: list[Probe] = []
        self._operators: dict[Any, tuple[slice, bool]] = {}  # Columns, and if it is real.
        for key, op in self.given.items():
            name = f"e_ops[{key!r}]"
            if isinstance(op, Qobj | QobjEvo):
                source = read_varying(op, name, tlist, {})  # As in QuTiP, they keep their own args.
                common_embedding(embedding, source.embedding, what=f"{name} and H")
                self._add_operator(key, source)
            elif callable(op):
                self._call(key, tlist[0], layout.state(layout.initial()))
            else:
                raise TypeError(
                    f"{name} must be an operator or a function f(t, state), but is {describe(op)}."
                )

    def __getstate__(self) -> dict[str, Any]:
        given = {key: op if is_picklable(op) else _lost for key, op in self.given.items()}
        return {**self.__dict__, "given": given, "_frozen": {}}

    def freeze(self) -> None:
        """Keep the functions' present variables. They may collect data, so none is copied."""
        self._frozen = {key: with_present_variables(op) for key, op in self.given.items()}

    def available(self) -> dict[Any, Any]:
        """Return the e_ops without those that were lost to pickling."""
        return {key: op for key, op in self.given.items() if op is not _lost}

    def evaluate(
        self, read: Callable[[list[Probe]], Array], states: Iterable[Any]
    ) -> dict[Any, Any]:
        """Return the values over time; with a list of kets, a row for each."""
        out: dict[Any, Any] = {key: [] for key in self.given}
        readings = read(self.probes) if self.probes else np.zeros((0, 0))
        for key, (columns, real) in self._operators.items():
            rows = (readings.real if real else readings)[:, columns].T.copy()
            out[key] = rows if self._layout.listed else rows[0]
        if functions := [key for key in self.given if key not in self._operators]:
            for t, state in zip(self._tlist.tolist(), states, strict=True):
                for key in functions:
                    out[key].append(self._call(key, t, state))
            for key in functions if self._layout.listed else ():
                out[key] = list(map(list, zip(*out[key], strict=True)))
        return out

    def _add_operator(self, key: Any, source: Varying) -> None:
        qobjs.qobj(source.zero, source.name, "oper", self._layout.space)
        sampled = source.sample(self._tlist, gaussians=True)
        count = self._layout.states
        first = count * len(self._operators)
        probes = observables.expectation(sampled, self._layout).probes
        self.probes += [replace(probe, column=first + probe.column) for probe in probes]
        real = not properties.skew_part(sampled, source.name).any()
        self._operators[key] = slice(first, first + count), real

    def _call(self, key: Any, t: float, state: Any) -> Any:
        if isinstance(state, list):
            return [self._call(key, t, one) for one in state]
        function = self._frozen.get(key, self.given[key])
        return call(lambda t: function(t, state), f"e_ops[{key!r}]", t)


def _lost(t: float, state: Any) -> None:
    raise RuntimeError("it could not be pickled; define it at the top level of a module")
