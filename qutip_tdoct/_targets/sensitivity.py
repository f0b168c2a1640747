"""The infidelity that a weak noise causes, as a target. `filter_function` has the numerics."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .._controls.control import Control
from .._controls.limits import Limits
from .._numerics.span import widen
from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._propagation.system import System, field_probes, values_of
from .._sampling.named_terms import CoefficientTerm, NamedTerm
from .._utils import Array, QobjEvoLike, describe, qobjs, validate
from .._utils.functions import compares_all
from .._utils.matrices import full
from .._utils.validate import midpoints
from .filter_function import FilterFunction
from .functional import TargetFunctional, TermContext
from .target import Target, target_of

Spectrum = tuple[Array, Array]

_MISLEADING = 3.0  # A spectrum is too coarse if the frequencies between give this many times more.
_STEP = 2e-4  # The share of a named field over which its effect on H is differenced.


def sensitivity(
    op: QobjEvoLike | Control | Sequence[Control],
    spectrum: tuple[ArrayLike, ArrayLike] | None = None,
) -> Target:
    """Return a target worth the infidelity that the noise ``beta(t) op`` causes, to lowest order.

    Subtract it from another target, or put it in a `Constraint`. It belongs to the whole run, so it
    takes no window. With P the projector on the d kets of `psi0`, the filter function is::

        B(w) = integral(exp(i w t) U(t).dag() op(t) U(t) dt)
        F(w) = tr(P B.dag() B P) / d - abs(tr(P B))**2 / d**2,  averaged over +w and -w

    The integral is taken within the steps, so `tlist` need not resolve the frequencies. The system
    must be closed and in a basis.

    Parameters
    ----------
    op : Hermitian operator, Control, or a list of Control
        An operator may depend on time and take optimised names. A `Control` of the problem means
        a relative error of its field. A list means the same error in all, as for `quadratures`.
    spectrum : (w, S), optional
        Increasing angular frequencies, and the noise's power density at each. The value is then
        ``trapezoid(S * F, w) / (2 pi)``. Without it the value is ``F(0)``: a static offset of
        variance 1.

    Examples
    --------
    An X gate that does not mind a detuning:

    >>> robust = tdoct.Constraint(tdoct.sensitivity(qutip.sigmaz() / 2), at_most=1e-4)
    >>> result = tdoct.optimize_td_target(
    ...     0 * qutip.sigmaz(), [qutip.basis(2, 0), qutip.basis(2, 1)], np.linspace(0, 10, 51),
    ...     None, tdoct.quadratures(qutip.sigmam() / 2), alpha=1e-4, constraints=robust,
    ...     final_target=tdoct.follow_gate(qutip.sigmax()),
    ... )
    >>> result.constraints[0].met, round(result.J1, 5)
    (True, 1.0)
    """
    listed = validate.listed(op)
    is_control = [isinstance(one, Control) for one in listed]
    if not listed or any(is_control) != all(is_control):
        raise TypeError(f"sensitivity needs an operator or only Control, but got {describe(op)}.")
    controls = listed if all(is_control) else []
    return target_of(partial(Sensitivity, op, controls, _read_spectrum(spectrum)))


def _read_spectrum(spectrum: Any) -> Spectrum | None:
    """Return the user's `spectrum` as two real arrays (w, S) of the same shape, or None."""
    if spectrum is None:
        return None
    omega, S = validate.pair(spectrum, "spectrum", "(w, S) of arrays")
    omega = validate.real(validate.array(omega, "The w of spectrum"), "The w of spectrum")
    S = validate.real(validate.array(S, "The S of spectrum"), "The S of spectrum")
    if omega.ndim != 1 or len(omega) < 2 or S.shape not in (omega.shape, ()):
        raise ValueError(
            "spectrum must be two flat arrays of the same length, 2 or more, but has the shapes "
            f"{omega.shape} and {S.shape}."
        )
    if (wrong := np.diff(omega) <= 0).any():
        n = wrong.argmax()
        raise ValueError(
            f"The w of spectrum must increase, but {omega[n]:g} is followed by {omega[n + 1]:g}."
        )
    if S.min() < 0:
        raise ValueError(f"The S of spectrum must be 0 or more, but has {S.min():g}.")
    return omega, S * np.ones_like(omega)


class Sensitivity(TargetFunctional):
    """The value ``sum_w weights[w] F(w)`` of a noise's filter function F.

    F needs the evolution of a whole basis, which a `FilterFunction` propagates apart from the
    sweep. So the probes measure only the field: `measured` has a column for each of its rows, and
    its last row is unused. The functional is complete only once `on` has given it the system.
    """

    span = (0.0, np.inf)
    memory = 1.6e7  # Outside a run, as in the checks, which evaluate it only once.
    is_of_whole_run = holds_operators = True
    summary = "infidelity {last:.3g} from the noise"
    quantity, compared_with_guess, extras_need_curve = "infidelity from noise", "filter", False
    _make: Callable[[Array, Array, float], FilterFunction]  # Takes omega, weights and memory.
    _duration: float
    _local: threading.local  # Holds each thread's `FilterFunction`. It is not pickled.

    def __init__(
        self, op: Any, controls: list[Control], spectrum: Spectrum | None, context: TermContext
    ) -> None:
        """The noise is a relative error of the `controls`, or if there are none it acts on `op`."""
        self._name, layout, self._spectrum = context.name, context.layout, spectrum
        for fault, present in (
            ("a window", context.window),
            (f"exponent = {context.exponent}", context.exponent > 1),
            ("c_ops or a Liouvillian", layout.mixed and not layout.deviation),
            ("an operator as psi0", not layout.has_kets),
            ("a Grid", context.embedding),
        ):
            if present:
                self._refuse(fault)
        self._kets, self._controls = layout.purified, controls
        self._omega, self._weights = np.zeros(1), np.ones(1)
        if spectrum is not None:
            self._omega, gaps = spectrum[0], np.diff(spectrum[0])
            self._weights = spectrum[1] * (np.append(gaps, 0) + np.append(0, gaps)) / (4 * np.pi)
        if not controls:  # The operator is held at each interval's midpoint, as H is.
            source = context.source(op)
            qobjs.qobj(source.zero, f"The op of {self._name}", "oper", layout.space)
            rows = source.sample(midpoints(context.times)).without_table().rows()
            self._fixed, self._terms = rows.reshape(-1, *source.zero.shape), source.named
        self.probes = field_probes(context.rows)

    def on(self, system: System, operators: list[Qobj], guess: Array) -> Sensitivity:
        """Return a copy that knows the noise's operator in this `system`, and its own `scale`."""
        if not (isinstance(system.dynamics, MatrixDynamics) and system.dynamics.is_hermitian):
            self._refuse("an H that is not Hermitian")
        limits, duration = system.limits, np.ptp(system.times)
        if scaled := [_row_of(one, limits, operators, self._name) for one in self._controls]:
            is_linear = all(limits.controls[j].name is None for j in scaled)
            noise = partial(_field_noise, system, scaled, is_linear)
            names = frozenset(one.name for one in limits.controls if one.name and not is_linear)
        else:
            noise = partial(_operator_noise, system, self._fixed, self._terms)
            names = frozenset(name for term in self._terms for name in term.names)
        rows = [j for j, one in enumerate(limits.controls) if j in scaled or one.name in names]
        op = noise(guess)
        if (defect := abs(op - op.conj().swapaxes(1, 2)).max()) > 1e-8 * abs(op).max():
            raise ValueError(
                f"The op of {self._name} must be Hermitian, but differs from its adjoint by "
                f"{defect:.3g}. Take the sensitivity of each Hermitian part."
            )
        # A weak guess says little of a noise that grows with the field.
        angle = max(duration * np.ptp(np.linalg.eigvalsh(op), axis=1).max() / 2, bool(rows))
        out = copy.copy(self)
        out.scale = float(angle**2 * self._weights @ (1 / (1 + (self._omega * duration / 2) ** 2)))
        out._make = partial(FilterFunction, system, noise, rows, self._kets)
        out._duration, out._local = duration, threading.local()
        return out

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_local": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def value(self, measured: Array, weights: Array) -> float:
        return weights.sum() * self._filter_function(measured).value

    def derivative(self, measured: Array, weights: Array) -> Array:
        out = np.zeros_like(measured)
        out[:-1] = weights.sum() * self._filter_function(measured).gradient.T / 2
        return out

    def show(self, measured: Array) -> dict[str, Array]:
        """Return the infidelity up to each time, and the "filter" function at its "frequencies".

        With a spectrum there are also the "spectrum" itself, and "between": the pair of the
        infidelity and its estimate from the frequencies midway between the given ones.
        """
        found, omega = self._filter_function(measured), self._omega
        shown = {"curve": found.course()}
        if self._spectrum is None:
            omega = np.geomspace(0.03, 100, 200) / self._duration
        else:
            shown["spectrum"] = S = self._spectrum[1]
            between = np.sqrt(S[1:] * S[:-1]) * found.at(midpoints(omega))
            shown["between"] = np.array([found.value, between @ np.diff(omega) / (2 * np.pi)])
        return {**shown, "frequencies": omega, "filter": found.at(omega)}

    def warnings(self, label: str, extras: dict[str, Array]) -> Iterator[tuple[str, str, float]]:
        """Warn if the filter function's peaks hide between the frequencies of the spectrum."""
        value, between = extras.get("between", (0, 0))
        if between > _MISLEADING * value and between > 1e-9:
            yield (
                f"The spectrum of {label!r} is too coarse: its frequencies give the infidelity "
                f"{value:.2g}, but those midway between them give {between:.2g}. Space them by "
                f"less than {3 / self._duration:.2g} where the noise counts.",
                f"spectrum {label}",
                between,
            )

    def size(self, measured: Array) -> float:
        return max(self._filter_function(measured).value, 1e-4 * self.scale)

    def _filter_function(self, measured: Array) -> FilterFunction:
        """Return this thread's filter function under the field that `measured` holds."""
        if (found := getattr(self._local, "found", None)) is None or found.memory != self.memory:
            found = self._local.found = self._make(self._omega, self._weights, self.memory)
        field = np.ascontiguousarray(measured[:-1].real.T)
        if compares_all() or not np.array_equal(field, found.field):
            found.move_to(field)
        return found

    def _refuse(self, fault: str) -> NoReturn:
        """Raise ValueError for a `fault` of the problem that a sensitivity cannot take."""
        raise ValueError(
            f"{self._name} is a sensitivity, which cannot take {fault}. It belongs to the whole "
            "run of a closed system in a basis, from a ket or a list of kets. For others, sample "
            "the noise and use optimize_ensemble."
        )


def _operator_noise(system: System, op: Array, terms: Sequence[NamedTerm], field: Array) -> Array:
    """Return `op` plus the `terms` under `field`, of shape (intervals or 1, levels, levels)."""
    for term in terms:
        times, values = midpoints(system.times), values_of(system.limits, field)
        if isinstance(term, CoefficientTerm):
            op = op + term.size * term.coefficients(times, values)[:, :, None] * term.like.full()
        else:
            keys, rows = term.entries(times, values)
            op = op + widen(rows, keys, np.arange(op[0].size)).reshape(-1, *op.shape[1:])
    return op


def _field_noise(system: System, scaled: list[int], is_linear: bool, field: Array) -> Array:
    """Return ``sum(u dH/du)`` over the `scaled` rows u, of shape (intervals, levels, levels).

    That is the operator of one relative error in all those fields. It is exact if H `is_linear` in
    them. Otherwise it is a one-sided difference of second order, whose step is fixed, so that the
    result is smooth enough to be differentiated in turn.
    """

    def controlled(factor: float) -> Array:
        """Return H's controlled part on each interval, with the scaled rows times `factor`."""
        changed = field.copy()
        changed[scaled] *= factor
        dynamics, inputs = system.under(changed)
        matrices: Any = dynamics.controls
        return np.tensordot(inputs.field.T, list(map(full, matrices)), 1)

    if is_linear:
        return controlled(1) - controlled(0)
    # The differences go towards 0, which keeps them inside most bounds.
    return (3 * controlled(1) - 4 * controlled(1 - _STEP) + controlled(1 - 2 * _STEP)) / (2 * _STEP)


def _row_of(control: Control, limits: Limits, operators: list[Qobj], name: str) -> int:
    """Return the row of the field that belongs to `control`, found by its operator or its name.

    `operators` are those of the problem's linear controls. `name` is the term's, for the error.
    """
    fields, linear = limits.controls[: limits.fields], iter(operators)
    ops: list[Any] = [one.name or next(linear).full() for one in fields]
    wanted: Any = control.op if isinstance(control.op, str) else control.op.full()
    rows = [j for j, op in enumerate(ops) if np.array_equal(op, wanted)]
    rows = [j for j in rows if fields[j].label == control.label] or rows
    if len(rows) != 1:
        raise ValueError(
            f"The Control in the sensitivity of {name} must be one of the problem's controls, but "
            f"has the operator or name of {len(rows)} of them."
            + (" Give each its own label." if rows else "")
        )
    return rows[0]
