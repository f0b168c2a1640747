"""A number in `args` that is optimised."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from .._base import Array, Range, describe, validate, warn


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
        first, other = (readings := self._readings())[0], readings[-1]
        pairs = zip(other, self.values().flat, strict=True)
        if other != first and all(low <= x <= high for (low, high), x in pairs):
            warn(
                f"The bounds of {self.name!r} are read as (lows, highs), which gives its numbers "
                f"the ranges {first}. As SciPy's pairs they would give {other}. To say which is "
                "meant, pass scipy.optimize.Bounds(lows, highs).",
                UserWarning,
            )

    def values(self) -> Array:
        name = f"The guess of {self.name!r}"
        values = validate.array(self.guess, name)
        if values.ndim > 1 or not values.size:
            raise ValueError(
                f"{name} must be a number or a 1D array, but has shape {values.shape}."
            )
        return validate.real(values, name, "Use two real parameters.")

    def ranges(self) -> list[tuple[float, float]]:
        """Return the bounds of each of its numbers."""
        return self._readings()[0]

    def _readings(self) -> list[list[tuple[float, float]]]:
        """Return what `bounds` can mean: as (lows, highs), and as SciPy's pair for each number."""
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
        ordered = (
            [form for form in forms if all(None in pair or pair[0] <= pair[1] for pair in form)]
            if forms[1:]
            else []
        )
        return [[validate.interval(pair, name) for pair in form] for form in ordered or forms[:1]]
