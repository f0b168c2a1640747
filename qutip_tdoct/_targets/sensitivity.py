"""The infidelity that a weak noise causes, as a target. `filter_function` has the numerics."""

import copy
import threading
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .._controls.control import Control
from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._propagation.system import System, field_probes
from .._utils import Array, QobjEvoLike, describe, qobjs, validate
from .._utils.functions import compares_all
from .._utils.validate import midpoints
from .filter_function import FieldNoise, FilterFunction, Noise, OperatorNoise, row_of_control
from .functional import TargetFunctional, TermContext
from .target import Target, target_of

Spectrum = tuple[Array, Array]

_MISLEADING = 3.0  # A spectrum is too coarse if the frequencies between give this many times more.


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
    given = listed if all(is_control) else op
    return target_of(partial(Sensitivity, given, all(is_control), _read_spectrum(spectrum)))


def _read_spectrum(spectrum: Any) -> Spectrum | None:
    """Return the user's `spectrum` as two real arrays (w, S) of the same shape, or None."""
    if spectrum is None:
        return None
    omega, S = (
        validate.real(validate.array(one, name), name)
        for one, name in zip(
            validate.pair(spectrum, "spectrum", "(w, S) of arrays"),
            ("The w of spectrum", "The S of spectrum"),
            strict=True,
        )
    )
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
    panel, compared_with_guess, extras_need_curve = "filter_function", "filter", False
    _noise: Noise
    _local: threading.local  # Holds each thread's `FilterFunction`. It is not pickled.

    def __init__(
        self, op: Any, is_control: bool, spectrum: Spectrum | None, context: TermContext
    ) -> None:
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
        self._kets, self._controls = layout.purified, op if is_control else []
        self._omega, self._weights = np.zeros(1), np.ones(1)
        if spectrum is not None:
            self._omega, gaps = spectrum[0], np.diff(spectrum[0])
            self._weights = spectrum[1] * (np.append(gaps, 0) + np.append(0, gaps)) / (4 * np.pi)
        if not is_control:
            self._terms = list((source := context.source(op)).named)
            qobjs.qobj(source.zero, f"The op of {self._name}", "oper", layout.space)
            rows = source.sample(midpoints(context.times)).without_table().rows()
            self._fixed = rows.reshape(-1, *source.zero.shape)
        self.probes = field_probes(context.rows)

    def on(self, system: System, operators: list[Qobj], guess: Array) -> "Sensitivity":
        """Return a copy that knows the noise's operator in this `system`, and its own `scale`."""
        if not (isinstance(system.dynamics, MatrixDynamics) and system.dynamics.is_hermitian):
            self._refuse("an H that is not Hermitian")
        out, duration = copy.copy(self), np.ptp(system.times)
        rows = [row_of_control(one, system.limits, operators, self._name) for one in self._controls]
        noise = (
            FieldNoise(rows, system) if rows else OperatorNoise(self._fixed, self._terms, system)
        )
        op = noise(guess)
        if (defect := abs(op - op.conj().swapaxes(1, 2)).max()) > 1e-8 * abs(op).max():
            raise ValueError(
                f"The op of {self._name} must be Hermitian, but differs from its adjoint by "
                f"{defect:.3g}. Take the sensitivity of each Hermitian part."
            )
        # A weak guess says little of a noise that grows with the field.
        angle = max(duration * np.ptp(np.linalg.eigvalsh(op), axis=1).max() / 2, bool(noise.rows))
        out.scale = float(angle**2 * self._weights @ (1 / (1 + (self._omega * duration / 2) ** 2)))
        out._noise, out._local = noise, threading.local()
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
            omega = np.geomspace(0.03, 100, 200) / np.ptp(self._noise.system.times)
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
                f"less than {3 / np.ptp(self._noise.system.times):.2g} where the noise counts.",
                f"spectrum {label}",
                between,
            )

    def size(self, measured: Array) -> float:
        return max(self._filter_function(measured).value, 1e-4 * self.scale)

    def _filter_function(self, measured: Array) -> FilterFunction:
        """Return this thread's filter function under the field that `measured` holds."""
        if (found := getattr(self._local, "found", None)) is None or found.memory != self.memory:
            found = FilterFunction(self._noise, self._kets, self._omega, self._weights, self.memory)
            self._local.found = found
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
