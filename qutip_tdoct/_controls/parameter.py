"""A number in `args` that is optimised."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, describe, validate


@dataclass(frozen=True, eq=False)
class Parameter:
    """The entry `name` of ``args``, constant in time. List it among ``controls``.

    Each coefficient, string or function in ``H`` and ``c_ops`` that takes the
    name gets its value. The result has it in ``optimized_args``.

    Parameters
    ----------
    name : str
    guess : float or 1D array
    bounds : (low, high), optional
        None leaves a side open. For an array, a side may be an array too. The
        functions are never called outside them.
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
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None
    alpha: float = 0

    def __post_init__(self) -> None:
        validate.name(self.name, "The name of a Parameter")
        validate.number(self.alpha, f"The alpha of {self.name!r}", 0)
        self.ranges()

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
        name, values = f"The bounds of {self.name!r}", self.values()
        given: Any = (None, None) if self.bounds is None else self.bounds
        pair = isinstance(given, tuple | list | np.ndarray) and len(given) == 2
        if not (pair and {np.shape(side) for side in given} <= {(), values.shape}):
            raise ValueError(
                f"{name} must be a pair (low, high) of numbers, or of arrays like its guess, but "
                f"are {describe(given)}."
            )
        low, high = (np.broadcast_to(np.array(side, object), values.size) for side in given)
        return [validate.interval(pair, name) for pair in zip(low, high, strict=True)]
