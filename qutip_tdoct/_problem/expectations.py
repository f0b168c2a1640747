"""The `e_ops`, checked before a run and evaluated after it."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo, expect

from .._grid.mesh import Embedding, common_embedding
from .._propagation.probes import Probe
from .._sampling import observables
from .._sampling.named_observables import read_following, sample_following
from .._sampling.sampled import skew_part
from .._sampling.states import Layout
from .._sampling.varying import Varying, read_varying
from .._utils import Args, Array, EOpsLike, describe, qobjs, validate
from .._utils.functions import UserFunction, Values, call
from .._utils.signals import keywords_for, takes_any


class Expectations:
    """Operators become probes for one compiled sweep; functions get each Qobj."""

    def __init__(
        self,
        e_ops: EOpsLike | None,
        layout: Layout,
        embedding: Embedding | None,
        tlist: Array,
        args: Args,
        names: Args,
    ) -> None:
        """`names` are the optimised ones, with values near their guesses."""
        self._names, self._args = names, {k: x for k, x in args.items() if k not in names}
        self.given: dict[Any, Any] = (
            dict(e_ops) if isinstance(e_ops, dict) else dict(enumerate(validate.listed(e_ops)))
        )
        self._layout, self._tlist, self._functions = layout, tlist, dict[Any, UserFunction]()
        self.probes: list[Probe] = []
        self._operators: dict[Any, tuple[slice, bool]] = {}  # Columns, and if it is real.
        self._taken: dict[Any, list[str]] = {}  # The optimised names that each takes.
        for key, op in self.given.items():
            name = f"e_ops[{key!r}]"
            if isinstance(op, Qobj | QobjEvo | list):
                # As in QuTiP, a QobjEvo keeps its own args, but for the optimised ones.
                own = self._args if isinstance(op, list) else {}
                source = read_following(partial(read_varying, op, name, tlist), own, names, tlist)
                common_embedding(embedding, source.embedding, what=f"{name} and H")
                self._add_operator(key, source)
            elif callable(op):
                self._taken[key] = list(keywords_for(op, names, 2)) if not takes_any(op) else []
                self._functions[key] = function = UserFunction(op, name, is_e_op=True)
                self._call(key, tlist[0], layout.state(initial := layout.initial()), names)
                # In psi0 the value may be 0 whatever its variables are; in a generic state hardly.
                state = layout.state(
                    initial + np.sin(np.arange(1, initial.size + 1) ** 2) / initial.size**0.5
                )
                taken = {k: names[k] for k in self._taken[key]}
                function.examples = [
                    ((float(tlist[len(tlist) // 3]), validate.listed(state)[0]), taken)
                ]
            else:
                raise TypeError(
                    f"{name} must be an operator or a function f(t, state), but is {describe(op)}."
                )

    def available(self, values: Values) -> dict[Any, Any]:
        """Return the e_ops as QuTiP takes them, given the names' `values` at the points."""
        out = dict(self.given)
        for key, op in out.items():
            if self._taken[key] or isinstance(op, list):
                args = self._args if isinstance(op, list) else {}
                out[key] = partial(
                    _with_names, op, self._tlist, args, values.only(self._taken[key])
                )
        return out

    def evaluate(
        self, read: Callable[[list[Probe]], Array], states: Iterable[Any], values: Values
    ) -> dict[Any, Any]:
        """Return the values over time; with a list of kets, a row for each."""
        out: dict[Any, Any] = {key: [] for key in self.given}
        measured = read(self.probes) if self.probes else np.zeros((0, 0))
        for key, (columns, real) in self._operators.items():
            own = measured[:, columns]
            if real and self._taken[key]:  # It was Hermitian at the guess.
                real = abs(own.imag).max() <= 1e-10 * abs(own).max() + 1e-14
            rows = (own.real if real else own).T.copy()
            out[key] = rows if self._layout.listed else rows[0]
        if functions := [key for key in self.given if key not in self._operators]:
            for n, (t, state) in enumerate(zip(self._tlist.tolist(), states, strict=True)):
                for key in functions:
                    out[key].append(self._call(key, t, state, values.at(n)))
            for key in functions if self._layout.listed else ():
                out[key] = list(map(list, zip(*out[key], strict=True)))
        return out

    def _add_operator(self, key: Any, source: Varying) -> None:
        qobjs.qobj(source.zero, source.name, "oper", self._layout.space)
        sampled = sample_following(source, self._tlist, self._names, gaussians=True)
        self._taken[key] = list(sampled.following.names) if sampled.following else []
        count = self._layout.states
        first = count * len(self._operators)
        probes = observables.expectation(sampled, self._layout).probes
        self.probes += [probe.moved(0, first) for probe in probes]
        real = not skew_part(sampled, source.name).any()
        self._operators[key] = slice(first, first + count), real

    def _call(self, key: Any, t: float, state: Any, names: Args) -> Any:
        if isinstance(state, list):
            return [self._call(key, t, one, names) for one in state]
        function, taken = self._functions[key], self._taken[key]
        return call(
            lambda t: function(t, state, **{k: names[k] for k in taken}), f"e_ops[{key!r}]", t
        )


def _with_names(op: Any, tlist: Array, args: Args, values: Values, t: float, state: Qobj) -> Any:
    names = values.at(abs(tlist - t).argmin())
    if not isinstance(op, QobjEvo | list):
        return op(t, state, **names)
    sampled = read_varying(op, "e_ops", tlist, {**args, **names}).sample(np.array([t]))
    value = sum(c[0] * expect(part, state) for part, c in sampled.without_table().terms)
    return np.real_if_close(value)[()]
