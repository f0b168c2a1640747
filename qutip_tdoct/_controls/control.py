"""What users write in ``controls``: `Control`, `Parameter`, `quadratures`, and a `Basis`.

These check what they can without a time grid. `_problem/controls.py` then samples them on
``tlist``, which gives a `ControlRow` for each field and for each number of a parameter.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj
from scipy import sparse
from scipy.optimize import Bounds

from .._utils import Array, BandLike, Range, SignalLike, describe, qobjs, validate, warn
from .._utils.validate import midpoints
from .playback import Line, convolve, measured_response


class Basis:
    """A matrix of shape (functions, intervals) that is never stored whole.

    ``weights @ basis`` is the field, and ``numpy.asarray(basis)`` the matrix.
    """

    __array_ufunc__ = None  # NumPy then leaves its product to this class.

    def __init__(
        self,
        rows: ArrayLike | sparse.sparray,
        functions: Callable[[Array], Any] | None = None,
        line: Line | None = None,
    ) -> None:
        """The basis is the `rows`, or what arrives of them behind a `line` at the midpoints.

        If it describes a smooth field, `functions` gives its rows at any phases (t - t0) / T.
        """
        self.rows, self.functions, self.line = sparse.csr_array(rows), functions, line
        self.shape: tuple[int, int] = self.rows.shape
        self.response: Any = line.kernel(self.shape[1], 0.5) if line else None
        self._columns = sparse.csr_array(self.rows.T)

    def __rmatmul__(self, weights: ArrayLike) -> Array:
        """Return ``weights @ basis``, of shape (..., intervals)."""
        return self._filter((self._columns @ np.transpose(weights)).T, 1)

    def __matmul__(self, signal: ArrayLike) -> Array:
        """Return ``basis @ signal``, of shape (functions, ...)."""
        return self.rows @ self._filter(np.transpose(signal), -1).T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._filter(self.rows.toarray(), 1), dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Basis)
            and self.shape == other.shape
            and not (self.rows != other.rows).nnz
            and np.array_equal(self.response, other.response)
        )

    def __repr__(self) -> str:
        return f"<Basis: {self.shape[0]} functions on {self.shape[1]} intervals>"

    @cached_property
    def is_average(self) -> bool:
        """Whether the functions are not negative and add up to at most 1, as steps and splines.

        Each value of the field is then a weighted mean of the weights and 0.
        """
        lowest = min(self.rows.min(), 0 if self.response is None else self.response.min())
        return bool(lowest >= -1e-12 and (np.ones(len(self)) @ self).max() <= 1 + 1e-9)

    def on(self, times: Array) -> Basis:
        """Return a smooth basis at the midpoints of other `times` of the same run."""
        assert self.functions
        phases = (midpoints(times) - times[0]) / np.ptp(times)
        return Basis(self.functions(phases), self.functions, self.line)

    def _filter(self, signals: Array, direction: int) -> Array:
        """Convolve the last axis with the response, or for `direction` -1 with its mirror image."""
        return signals if self.response is None else convolve(signals, self.response[::direction])


@dataclass(frozen=True, eq=False)
class Parameter:
    """The entry `name` of ``args``, constant in time. List it among ``controls``.

    Each coefficient, string or function in ``H``, ``c_ops``, the targets and ``e_ops``
    that takes the name gets its value. The result has it in ``optimized_args``.

    Parameters
    ----------
    name : str
    guess : float or 1D array
    bounds : (low, high), list of pairs or scipy.optimize.Bounds, optional
        None leaves a side open. For an array, a side may be an array too, or each
        number may have its own pair, as in SciPy. Two pairs that fit either way
        are read as (lows, highs), with a warning. The functions are never called
        outside the bounds.
    alpha : float
        It adds ``-alpha * sum(p**2)`` to J2.

    Examples
    --------
    >>> result = tdoct.optimize_td_target(
    ...     [qutip.sigmax(), "a"], qutip.basis(2, 0), [0, 1], None, tdoct.Parameter("a", 1.0),
    ...     final_target=qutip.basis(2, 1),
    ... )
    >>> round(result.optimized_args["a"], 4)
    1.5708
    """

    name: str
    guess: ArrayLike
    _: KW_ONLY
    bounds: tuple[ArrayLike | None, ArrayLike | None] | Sequence[Range] | Bounds | None = None
    alpha: float = 0

    def __post_init__(self) -> None:
        validate.name(self.name, "The name of a Parameter")
        validate.number(self.alpha, f"The alpha of {self.name!r}", 0)
        meanings = self._meanings_of_bounds()
        first, other = meanings[0], meanings[-1]
        pairs = zip(other, self.values().flat, strict=True)
        if other != first and all(low <= x <= high for (low, high), x in pairs):
            warn(
                f"The bounds of {self.name!r} are read as (lows, highs), which gives its numbers "
                f"the ranges {first}. As SciPy's pairs they would give {other}. To say which is "
                "meant, pass scipy.optimize.Bounds(lows, highs).",
                UserWarning,
            )

    def values(self) -> Array:
        """Return the guess as a real array of 0 or 1 dimensions."""
        name = f"The guess of {self.name!r}"
        values = validate.array(self.guess, name)
        if values.ndim > 1 or not values.size:
            raise ValueError(
                f"{name} must be a number or a 1D array, but has shape {values.shape}."
            )
        return validate.real(values, name, "Use two real parameters.")

    def ranges(self) -> list[tuple[float, float]]:
        """Return the bounds (low, high) of each of its numbers."""
        return self._meanings_of_bounds()[0]

    def _meanings_of_bounds(self) -> list[list[tuple[float, float]]]:
        """Return the one or two lists of ranges that `bounds` can mean, the preferred one first.

        They may be (lows, highs), or as in SciPy a pair for each number. For two numbers both forms
        have the same shape, and then one in which some low exceeds its high is dropped.
        """
        name, values = f"The bounds of {self.name!r}", self.values()
        given: Any = (None, None) if self.bounds is None else self.bounds
        if isinstance(given, Bounds):
            given = tuple(
                side.reshape(-1 if side.size > 1 else ()) for side in (given.lb, given.ub)
            )
        listed = isinstance(given, tuple | list) or np.ndim(given) > 0
        shapes = [np.shape(side) for side in given] if listed else []
        forms = []
        if len(shapes) == 2 and set(shapes) <= {(), values.shape}:
            sides = (np.broadcast_to(np.array(side, object), values.size) for side in given)
            forms.append(list(zip(*sides, strict=True)))
        two_arrays = isinstance(given, tuple) and any(isinstance(x, np.ndarray) for x in given)
        if shapes == [(2,)] * values.size and not (forms and two_arrays):
            forms.append(list(map(tuple, given)))
        if not forms:
            raise ValueError(
                f"{name} must be a pair (low, high) of numbers or of arrays like its guess, or one "
                f"pair for each of its {values.size} number(s), but are {describe(given)}."
            )
        if len(forms) == 2:
            ordered = [f for f in forms if all(None in pair or pair[0] <= pair[1] for pair in f)]
            forms = ordered or forms[:1]
        return [[validate.interval(pair, name) for pair in form] for form in forms]


COMPLEX = "For a complex drive, use the two real controls from quadratures(op)."
_NAMED = (
    "Put it in H with a name of your choice, as in H = [H0, [op, lambda t, u: ...]] or "
    "H = lambda t, u: ..., and pass Control('u')."
)


@dataclass(frozen=True, eq=False)
class Amplitude:
    """The `max_amplitude` of `quadratures`. The two controls that share this object are a pair."""

    most: float


@dataclass(frozen=True, eq=False)
class Control:
    """One real field ``eps(t)``, and its limits.

    The limits combine freely, and the returned field meets them to rounding. A guess
    is projected inside them, and multiplied by the shape if it ignores that.

    Parameters
    ----------
    op : Qobj or str
        A Hermitian operator, which the field multiplies. Or a name: the field is
        then that entry of ``args``, for each coefficient, string or function in
        ``H``, ``c_ops``, the targets and ``e_ops`` that takes it.
    guess : signal, optional
        With a basis it may also be the weights. The default is a weak ramp, on
        top of a named field's value in ``args``, or else of the line between the `ends`.
    alpha : float, optional
        The weight of the penalty ``alpha * integral(eps**2)``.
    bounds : (low, high), optional
        Each side is a number, a signal, or None to leave it open. They may be equal.
    shape : signal, optional
        An envelope S(t) in [0, 1]. The penalty becomes
        ``alpha * integral(eps**2 / S)``, and the field is 0 where S is.
    band : (low, high) or a list of them, optional
        The angular frequencies that the field may have; `tlist` must be
        uniform. With a shape, the field is S(t) times such a signal.
    fluence : float, optional
        A fixed ``integral(eps**2)``, in place of the penalty. With a shape it
        needs a band or a basis.
    basis : array of shape (functions, intervals), or list of signals, optional
        The field is ``weights @ basis``, times any shape; see `bases`. If it is
        not negative and adds up to at most 1, the weights keep constant bounds too,
        except for an outermost spline's, which a fixed end determines.
    beta : float
        The weight of the penalty ``beta * integral((d eps / dt)**2)``.
    label : str, optional
        Its name in summaries and plots. A named field's default is its name.
    slew : float, optional
        Neighbouring values differ by at most this times the distance of their midpoints.
    area : float, optional
        A fixed ``integral(eps)``.
    ends : (first, last), optional
        The values on the first and the last interval. None leaves one free.
    sample_time : float, optional
        A generator holds each sample for this time, from ``tlist[0]`` on. The samples' edges
        must be points of `tlist`. All of the above then describes the samples, taken at their
        midpoints. By default the samples are the intervals of `tlist`.
    response : function or (delays, values), optional
        The impulse response of the line behind the generator, as a function of the delay or as
        measured. It is scaled to unit area, and needs a uniform `tlist`. The system sees the
        convolution; outside the run the generator rests at 0. A function that does not die
        away at negative delays is taken as causal.

    Examples
    --------
    >>> control = tdoct.Control(
    ...     qutip.sigmax(), alpha=0.1, bounds=(-1, 1), shape=tdoct.shapes.sin2(0, 10)
    ... )
    >>> phase = tdoct.Control("phi", alpha=0, beta=1e-3)
    >>> flux = tdoct.Control("f", alpha=0, bounds=(-0.3, 0.3), slew=0.1, area=0, ends=(0, 0))
    """

    op: Qobj | str
    _: KW_ONLY
    guess: SignalLike | None = None
    alpha: float | None = None
    bounds: tuple[SignalLike | None, SignalLike | None] | None = None
    shape: SignalLike | None = None
    band: BandLike | None = None
    fluence: float | None = None
    basis: Basis | ArrayLike | Sequence[SignalLike] | None = None
    beta: float = 0
    label: str | None = None
    slew: float | None = None
    area: float | None = None
    ends: Range | None = None
    sample_time: float | None = None
    response: Callable[[float], float] | tuple[ArrayLike, ArrayLike] | None = None
    _amplitude: Amplitude | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_operator(self.op, "The op of a Control")
        validate.number(self.beta, "beta", 0)
        given = {keyword for keyword, value in vars(self).items() if value is not None}
        for keyword, check in _CHECKS.items():
            if keyword in given:
                check(getattr(self, keyword), keyword)
        if self.fluence is not None and self.alpha:
            raise ValueError(
                f"fluence takes the place of the penalty, but this Control also has "
                f"alpha = {self.alpha}. Give one of the two."
            )
        if {"fluence", "shape"} <= given and not given & {"band", "basis"}:
            raise ValueError(
                "A Control cannot have fluence and shape without a band or a basis: the shape "
                "acts through the penalty, which fluence replaces. Add one, or use alpha."
            )


def vary_in_time(bounds: Any) -> bool:
    """Tell whether a side of a control's `bounds` is a signal, and not a number or None."""
    sides = validate.pair(bounds, "bounds", "(low, high)")
    return any(callable(side) or isinstance(side, str) or np.ndim(side) for side in sides)


def read_ends(ends: Any, name: str) -> tuple[float | None, ...]:
    """Return a control's `ends` as floats, with None for a free one."""
    pair = validate.pair(ends, name, "(first, last)")
    return tuple(None if end is None else validate.number(end, name) for end in pair)


# The check of each keyword of `Control` that needs no time grid. It gets the value and the keyword.
_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "alpha": partial(validate.number, low=0),
    "bounds": lambda value, name: vary_in_time(value) or validate.interval(value, name),
    "slew": partial(validate.number, low=0, infinite=True),
    "area": validate.number,
    "ends": read_ends,
    "sample_time": partial(validate.number, above=0),
    "response": lambda value, name: callable(value) or measured_response(value, name),
    "band": lambda value, name: validate.bands(value),
    "fluence": partial(validate.number, above=0),
}


def check_operator(op: object, name: str) -> None:
    """Check that `op` is a name, or a Hermitian operator other than 0. Errors call it `name`."""
    if isinstance(op, str):
        validate.name(op, name)
    elif isinstance(op, list | np.ndarray) or (callable(op) and not isinstance(op, Qobj)):
        raise TypeError(
            f"{name} must be a constant Qobj or a name, but is {describe(op)}. To give a "
            f"first field, use Control(op, guess=...). Does the field enter otherwise? {_NAMED}"
        )
    elif isinstance(op, Qobj) and op.issuper:
        raise TypeError(f"{name} must be an operator, but is a Liouvillian. {_NAMED}")
    else:
        qobjs.hermitian(qobjs.qobj(op, name, "oper"), name, COMPLEX)
        if qobjs.largest(op) == 0:
            raise ValueError(f"{name} must act on the system, but is the zero operator.")


ControlLike: TypeAlias = Qobj | str | Control | Parameter
ControlsLike: TypeAlias = ControlLike | Sequence[ControlLike]


def quadratures(
    op: Qobj, *, max_amplitude: float | None = None, **keywords: Any
) -> list[Qobj] | list[Control]:
    """Return the two Hermitian controls of the drive ``eps op + conj(eps) op.dag()``.

    Their fields I and Q are the real and the imaginary part of ``eps``. With any
    keyword they come as two `Control`, and otherwise as two operators.

    Parameters
    ----------
    op : Qobj
    max_amplitude : float, optional
        The limit on ``hypot(I, Q)``, which is met exactly. With steps or splines as
        a basis it holds for the weights too.
    **keywords
        Those of `Control`, for both. The fields are labelled "I" and "Q", after any `label`.

    Examples
    --------
    >>> tdoct.quadratures(qutip.sigmam()) == [qutip.sigmax(), qutip.sigmay()]
    True
    >>> I, Q = tdoct.quadratures(qutip.destroy(4), max_amplitude=0.2, alpha=0)
    """
    scale = qobjs.largest(qobjs.qobj(op, "op", "oper")) or 1.0
    unit = op / scale  # QuTiP drops small entries from sums.
    pair = [scale * (unit + unit.dag()), 1j * scale * (unit - unit.dag())]
    if max_amplitude is not None:
        keywords["_amplitude"] = Amplitude(validate.number(max_amplitude, "max_amplitude", above=0))
    pair[0].quadrature, pair[1].quadrature = "I", "Q"  # The default labels of their fields.
    return [Control(one, **keywords) for one in pair] if keywords else pair
