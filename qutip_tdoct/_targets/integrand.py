"""A user's function of the time and of further values, which all come as arrays over time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils import Args, Array, validate, warn
from .._utils.binding import keywords_for
from .._utils.kept import KeptFunction, agree


class Integrand:
    """One that takes only scalars is called once for each time."""

    def __init__(
        self,
        f: Callable[..., ArrayLike],
        count: int,
        args: Args,
        names: Args,
        name: str,
        listed: bool,
    ) -> None:
        """`f` takes t and `count` values; if `listed`, each has a row for each ket of psi0.

        After those come the numbers of the optimised `names`, which it gets as keywords.
        """
        fixed = {key: x for key, x in keywords_for(f, args, 1 + count).items() if key not in names}
        function: Any = partial(f, **fixed)
        if names:
            shapes = {key: np.shape(x) for key, x in names.items()}
            function = partial(_with_names, function, count, shapes)
        self.kept, self._name, self._listed = KeptFunction(function, name), name, listed

    def __call__(self, arguments: list[Array], lenient: bool) -> Array:
        """Return a real number for each time. If `lenient`, it is NaN where the function fails."""
        count = len(arguments[0])
        if count == 1:  # An array of one entry would pass for a scalar.
            arguments = [np.repeat(one, 2, axis=-1) for one in arguments]
        with np.errstate(all="ignore"):
            out = self._evaluate(arguments, lenient)[:count]
        if out.dtype.kind == "c" and not lenient:
            validate.real(out[np.isfinite(out)], self._name, "Return a real part or a modulus.")
        return out.real.astype(float, copy=False)

    def compare_with_scalars(self, arguments: list[Array]) -> None:
        """Go over to single times if they give other numbers. It need not take them at all."""
        if not self.kept.takes_arrays:
            return
        quick = self(arguments, lenient=True)
        try:
            with np.errstate(all="ignore"):
                rows = zip(*(argument.T for argument in arguments), strict=True)
                plain = np.real([self.kept.function(*row) for row in rows]).reshape(quick.shape)
        except Exception:  # Arrays are all that it was promised.
            return
        if self.kept.takes_arrays and not agree(quick, plain):
            self.kept.takes_arrays = False
            warn(
                f"{self._name} gives other numbers for arrays than for single times, by up to "
                f"{np.nanmax(abs(quick - plain)):.3g}, so it gets single times, which is slower. "
                "Use no other times in it, and give numpy.vectorize its otypes.",
                UserWarning,
            )

    def _evaluate(self, arguments: list[Array], lenient: bool) -> Array:
        count, fault = len(arguments[0]), ""
        if self.kept.takes_arrays:
            try:
                out = np.asarray(self.kept.function(*arguments))
            except Exception as error:  # Perhaps it takes only scalars.
                fault = f"on arrays it raised {error!r}, and "
            else:
                if out.shape == (count,) and out.dtype.kind in "biufc":
                    return out
                if out.ndim:
                    raise self._wrong_shape(out.shape, (count,))
        out = np.full(count, np.nan, complex)
        for n in range(count):
            try:
                one = self.kept.function(*(argument.T[n] for argument in arguments))
            except Exception as error:
                if lenient:
                    continue
                raise ValueError(
                    f"{self._name} failed: {fault}at t = {arguments[0][n]:g} it "
                    f"raised {error!r}. It must take t and {len(arguments) - 1} value(s)."
                ) from error
            if np.ndim(one) or np.asarray(one).dtype.kind not in "biufc":
                raise self._wrong_shape(np.shape(one) or one, ())
            out[n] = one
        self.kept.takes_arrays &= lenient
        return out

    def _wrong_shape(self, found: object, needed: tuple[int, ...]) -> ValueError:
        return ValueError(
            f"{self._name} must return one real number for each time, in the "
            f"shape {needed}, but gave {'the shape ' * isinstance(found, tuple)}{found!r}."
            + " Combine the rows of the kets, as with .mean(axis=0)."
            * self._listed
        )


def _with_names(
    f: Callable[..., ArrayLike],
    count: int,
    shapes: dict[str, tuple[int, ...]],
    t: Any,
    *values: Any,
) -> ArrayLike:
    """An array of parameters comes as that array, and any other name like `t`."""
    left, names = iter(values[count:]), {}
    for name, shape in shapes.items():
        if shape:
            names[name] = np.array([np.ravel(next(left))[0] for _ in range(shape[0])])
        else:
            names[name] = np.reshape(next(left), np.shape(t))[()]
    return f(t, *values[:count], **names)
