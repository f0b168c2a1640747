"""Kets, operators and signals of targets and `e_ops` that take optimised names."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._controls.limits import Limits
from .._propagation.probes import Probe, following_probe, given_probe
from .._utils import Args, Array, validate
from .._utils.functions import Unknown, UserFunction, Values, compares_all
from .._utils.signals import Signal
from .._utils.validate import Undefined
from .named_drive import values_of
from .named_terms import CoefficientTerm, NamedTerm, set_apart
from .sampled import Sampled
from .varying import Varying, plus_function

Check = Callable[[Sampled], None]


@dataclass(frozen=True)
class NamedOperand:
    """A ket or an operator on some times, for any values of the names. It always pickles."""

    fixed: Sampled
    terms: list[NamedTerm]
    times: Array  # The points of the time grid, or the last alone.
    changes: tuple[Callable[[Sampled], Sampled], ...] = ()
    check: Check | None = None  # For the field that a run returns.

    @property
    def names(self) -> frozenset[str]:
        return frozenset[str]().union(*(term.names for term in self.terms))

    def then(self, change: Callable[[Sampled], Sampled]) -> "NamedOperand":
        return replace(self, changes=(*self.changes, change))

    def __call__(self, limits: Limits, at_points: Array) -> Sampled:
        return self.at(values_of(limits, at_points[:, -len(self.times) :]))

    def at(self, values: Values) -> Sampled:
        out, times = self.fixed, self.times
        for term in self.terms:
            if isinstance(term, CoefficientTerm):
                out = out.plus([term.like], term.entries(times, values)[1] + 0j)
            elif term.is_potential:
                table = term.potentials(times, values)
                out = replace(out, table=table + (0j if out.table is None else out.table))
            else:
                function = partial(term.at_time, times, values.only(term.names))
                out = plus_function(out, function, term.name, times)
        for change in self.changes:
            out = change(out)
        if self.check and compares_all():
            self.check(out)
        return out


@dataclass(frozen=True)
class NamedSignal:
    """The `Source` of a probe that reads a real signal."""

    function: UserFunction
    names: frozenset[str]
    times: Array

    def __call__(self, limits: Limits, at_points: Array) -> list[Probe]:
        found = self.function.over_time(self.times, values_of(limits, at_points).only(self.names))
        return [given_probe(validate.real(found, self.function.name))]


@dataclass(frozen=True)
class NameValue:
    """The `Source` of a probe that reads a name itself, or one number of it."""

    name: str
    index: int

    @property
    def names(self) -> frozenset[str]:
        return frozenset([self.name])

    def __call__(self, limits: Limits, at_points: Array) -> list[Probe]:
        first = [control.name for control in limits.controls].index(self.name)
        return [given_probe(at_points[first + self.index])]


def signal_probe(signal: Signal, near: Args, times: Array) -> Probe | None:
    """Return the probe of a signal, if it takes any of the names, which `near` has."""
    if not (names := signal.names_used(list(near), times)):
        return None
    source = NamedSignal(signal.held.live(names), frozenset(names), times)
    return following_probe(source, 1)


def read_following(
    read: Callable[[Args], Varying], args: Args, near: Args, tlist: Array
) -> Varying:
    """Call `read` with args, and set apart the terms that take the names, which `near` has.

    Most take none, and sampling once tells that sooner than trying each term does.
    """
    if not near:
        return read(args)
    unknown = {name: Unknown(name) for name in near}
    with contextlib.suppress(Undefined, TypeError):  # What is wrong anyway shows below.
        (source := read({**args, **unknown})).sample(tlist, gaussians=True)
        if not any(one.was_used for one in unknown.values()):
            return source
    rest, terms = set_apart(read(args := {**args, **near}), list(near), tlist, args)
    return replace(rest, named=terms)


def sample_following(source: Varying, times: Array, near: Args, gaussians: bool) -> Sampled:
    """Sample it with the names held `near` their guesses."""
    fixed = source.sample(times, gaussians=gaussians)
    if not source.named:
        return fixed
    following = NamedOperand(fixed, list(source.named), times)
    fields = {name: np.full(len(times), x) for name, x in near.items() if not np.ndim(x)}
    return replace(following.at(Values(fields, near)), following=following)
