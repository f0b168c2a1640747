"""A target whose integrand is a user's function of expectation values and amplitudes.

`FunctionOf` turns the measured values into the function's arguments, calls it with arrays over time
if it takes them, and differentiates it by finite differences.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.calculus import pointwise_slope
from .._propagation.system import Probe, given_probe, in_columns, named_probe
from .._sampling import observables
from .._sampling.observables import SQUARED, Observable
from .._sampling.sampled import skew_part
from .._utils import Args, Array, QobjEvoLike, describe, qobjs, slices, validate, warn
from .._utils.functions import Undefined, UserFunction, Values, agree, compares_all
from .._utils.signals import keywords_for
from .functional import TargetFunctional, TermContext
from .target import Target, target_of


def function_of(f: Callable[..., ArrayLike], *observables: QobjEvoLike) -> Target:
    """Return a target with the integrand ``f(t, *values)``.

    It serves as `final_target` too. You give no derivative.

    Parameters
    ----------
    f : function
        Real and smooth. It gets arrays over time, and with a list of kets as
        `psi0` each value has a row for each ket. It returns one number for each
        time, which depends on that time alone. A function that takes only
        scalars is called once for each time, which is slower. Further
        arguments of it are taken from `args`, or are optimised names.
    *observables : operators, kets or bras
        An operator gives its expectation value, which is complex if it is not
        Hermitian. A ket gives its population, and a bra the amplitude
        ``<bra|psi>``. Each may depend on time.

    Examples
    --------
    Squeeze a spin, by asking for a small variance:

    >>> Jx, Jy, Jz = qutip.jmat(4)
    >>> squeezing = tdoct.function_of(lambda t, mean, square: mean**2 - square, Jy, Jy**2)
    >>> result = tdoct.optimize_td_target(
    ...     Jz**2, qutip.spin_coherent(4, np.pi / 2, 0), np.linspace(0, 0.3, 31), None, Jx,
    ...     final_target=squeezing, alpha=1e-4,
    ... )
    >>> bool(-result.J1 < 0.5)  # It starts at 2.
    True
    """
    if not callable(f) or hasattr(f, "isoper"):
        raise TypeError(f"function_of needs a function first, but got {describe(f)}.")
    if not observables:
        raise ValueError("function_of needs at least one operator, ket or bra, but got none.")
    return target_of(partial(FunctionOf, f, observables))


class FunctionOf(TargetFunctional):
    """The integrand ``f(t, *values)``, for a real function f that depends on each time alone.

    It is differentiated by real numbers, so a complex argument is measured as two observables. Each
    number of an optimised name that f takes is measured too, in the last columns. In the private
    methods, `values` has an array of shape (states, times) for each real observable, and then one
    of shape (1, times) for each of those numbers.
    """

    scale, span = 1.0, (-np.inf, np.inf)

    def __init__(
        self, f: Callable[..., ArrayLike], given: tuple[QobjEvoLike, ...], context: TermContext
    ) -> None:
        context.refuse_exponent("is made by function_of; take the power inside its function")
        self._times, self._final, self._listed = context.times, context.final, context.layout.listed
        names = keywords_for(f, context.names, 1 + len(given))
        self._f = context.read_once(f, partial(_bound, len(given), names, context))
        self._is_validated = False
        groups = [_observables_of(one, context) for one in given]
        numbers = [x for own in names.values() for x in np.ravel(own)]
        self._observables = [part for group in groups for part in group]
        self._scales = [abs(x) or 1.0 for x in [part.scale for part in self._observables] + numbers]
        self._groups = slices([*map(len, groups), *[1] * len(numbers)])
        probes = [part.probes for part in self._observables]
        of_names = named_probe(frozenset(names), partial(_name_probes, list(names)), len(numbers))
        self.probes, self._columns = in_columns([*probes, [of_names] if names else []])
        if context.validates:
            shape = context.layout.states, 2 if context.final else len(context.times)
            some = self._arguments([np.full(shape, 0.37 * scale) for scale in self._scales])
            self._f.examples = [(tuple(some), {}), (tuple(x.T[-1] for x in some), {})]

    def integrand(self, measured: Array) -> Array:
        """Return f at each time. The first call, and each under `comparing_all`, validates f."""
        if not np.isfinite(measured).all():
            return np.full(len(measured), np.nan)
        values = self._values(measured)
        is_shown = self._final and len(measured) > 1  # It need not be defined before the end.
        if not is_shown and (not self._is_validated or compares_all()):
            self._require_local(values, self._call(values))
            self._compare_with_scalars(values)
        return self._call(values, lenient=is_shown)

    def value(self, measured: Array, weights: Array) -> float:
        """Return ``weights @ f``. Raise Undefined if f is not finite at a time that counts."""
        if not np.isfinite(measured).all():
            return np.nan
        counted, integrand = weights != 0, self.integrand(measured)
        self._require_finite(integrand, counted, measured, "is")
        return (weights * integrand).sum(where=counted)

    def derivative(self, measured: Array, weights: Array) -> Array:
        """Difference f by each real value, at all times at once, and apply the chain rule."""
        counted, values = weights != 0, self._values(measured)
        integrand, parts = self._call(values), []
        for k, (value, part) in enumerate(zip_longest(values, self._observables)):
            by_value, step = np.empty_like(value), 1e-4 * self._scales[k]
            bounds = (0 if part and part.form == SQUARED else -np.inf), np.inf
            for row, x in enumerate(value):
                change = partial(self._call_with, values, k, row)
                by_value[row] = pointwise_slope(change, x, integrand, step, bounds)
                self._require_finite(by_value[row], counted, measured, "has the derivative")
            own = np.where(counted, by_value * weights, 0).T
            parts.append(part.derivatives(measured[:, self._columns[k]], own) if part else own / 2)
        return np.hstack(parts, dtype=complex)

    def show(self, measured: Array) -> dict[str, Array]:
        return {"curve": self._call(self._values(measured), lenient=True)}

    def size(self, measured: Array) -> float:
        """Return the largest ``|f|``, also with the values in reverse order of time.

        Near its best f may be 0 throughout, which would make any error look large.
        """
        curves = abs(np.array([self.show(z)["curve"] for z in (measured, measured[::-1])]))
        return curves.max(where=np.isfinite(curves), initial=0)

    def _values(self, measured: Array) -> list[Array]:
        """Return the real `values` from the measured ones."""
        pairs = zip(self._observables, self._columns, strict=False)
        values = [np.ascontiguousarray(part.values(measured[:, place]).T) for part, place in pairs]
        return [*values, *measured[:, self._columns[-1]].real.T[:, None]]

    def _arguments(self, values: list[Array]) -> list[Array]:
        """Return fresh arrays to call f with: the times, and each real or complex argument.

        An argument has the shape (kets, times) if psi0 is a list, and otherwise (times,).
        """
        count = values[0].shape[1]
        times = np.full(count, self._times[-1]) if self._final else self._times.copy()
        joined = [
            own[0].copy() if len(own) == 1 else own[0] + 1j * own[1]
            for own in (values[group] for group in self._groups)
        ]
        return [times, *(joined if self._listed else (one[0] for one in joined))]

    def _call_with(self, values: list[Array], k: int, row: int, x: Array) -> Array:
        """Return f with `x`, of shape (times,), in place of ``values[k][row]``."""
        changed = values[k].copy()
        changed[row] = x
        return self._call([*values[:k], changed, *values[k + 1 :]], lenient=True)

    def _call(self, values: list[Array], lenient: bool = False) -> Array:
        """Return f at each time, of shape (times,). If `lenient`, it is NaN where f fails."""
        arguments, count = self._arguments(values), values[0].shape[1]
        if count == 1:  # An array of one entry would pass for a scalar.
            arguments = [np.repeat(one, 2, axis=-1) for one in arguments]
        with np.errstate(all="ignore"):
            out = self._evaluate(arguments, lenient)[:count]
        if out.dtype.kind == "c" and not lenient:
            validate.real(out[np.isfinite(out)], self._f.name, "Return a real part or a modulus.")
        return out.real.astype(float, copy=False)

    def _evaluate(self, arguments: list[Array], lenient: bool) -> Array:
        """Return f at each time, perhaps complex: from one call, or else from one for each."""
        count, fault = len(arguments[0]), ""
        if self._f.takes_arrays:
            try:
                out = np.asarray(self._f.function(*arguments))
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
                one = self._f.function(*(argument.T[n] for argument in arguments))
            except Exception as error:
                if lenient:
                    continue
                raise Undefined(
                    f"{self._f.name} failed: {fault}at t = {arguments[0][n]:g} it "
                    f"raised {error!r}. It must take t and {len(arguments) - 1} value(s)."
                ) from error
            if np.ndim(one) or np.asarray(one).dtype.kind not in "biufc":
                raise self._wrong_shape(np.shape(one) or one, ())
            out[n] = one
        self._f.takes_arrays &= lenient
        return out

    def _wrong_shape(self, found: object, needed: tuple[int, ...]) -> Undefined:
        """Return the error for a result `found` that is not numbers of the shape `needed`."""
        hint = " Combine the rows of the kets, as with .mean(axis=0)." if self._listed else ""
        return Undefined(
            f"{self._f.name} must return one real number for each time, in the shape {needed}, "
            f"but gave {'the shape ' * isinstance(found, tuple)}{found!r}.{hint}"
        )

    def _require_finite(self, out: Array, counted: Array, measured: Array, verb: str) -> None:
        """Raise Undefined if `out`, which is f or its derivative, is not finite where `counted`."""
        if (bad := counted & ~np.isfinite(out)).any():
            n, times = bad.argmax(), self._times[-len(out) :]
            found = ", ".join(f"{x:.6g}" for value in self._values(measured) for x in value[:, n])
            raise Undefined(
                f"{self._f.name} must be finite and smooth, with no NaN or inf, but "
                f"{verb} {out[n]} at t = {times[n]:g}, for the real values ({found})."
            )

    def _require_local(self, values: list[Array], integrand: Array) -> None:
        """Raise ValueError if f at the even times changes with the values at the odd ones.

        The derivative changes all times at once, so it would be wrong for such a function.
        """
        odd = np.arange(len(integrand)) % 2
        pairs = zip(values, self._scales, strict=True)
        other = self._call([value + 1e-3 * scale * odd for value, scale in pairs], lenient=True)
        size = abs(integrand).max(where=np.isfinite(integrand), initial=0)
        if (abs(other - integrand)[::2] > 1e-12 * size).any():
            raise ValueError(
                f"{self._f.name} must depend on each time alone, but its result at one time "
                "changes with the values at others. For a spectrum, use emission."
            )
        self._is_validated = True

    def _compare_with_scalars(self, values: list[Array]) -> None:
        """Warn, and use single times from now on, if those give other numbers than arrays.

        A function that fails on single times goes on getting arrays.
        """
        if not self._f.takes_arrays:
            return
        quick = self._call(values, lenient=True)
        rows = zip(*(argument.T for argument in self._arguments(values)), strict=True)
        try:
            with np.errstate(all="ignore"):
                plain = np.real([self._f.function(*row) for row in rows]).reshape(quick.shape)
        except Exception:  # Arrays are all that it was promised.
            return
        if not agree(quick, plain):
            self._f.takes_arrays = False
            warn(
                f"{self._f.name} gives other numbers for arrays than for single times, by up to "
                f"{np.nanmax(abs(quick - plain)):.3g}, so it gets single times, which is slower. "
                "Use no other times in it, and give numpy.vectorize its otypes.",
                UserWarning,
            )


def _observables_of(given: QobjEvoLike, context: TermContext) -> list[Observable]:
    """Return the real observables of one argument of f: one, or its real and imaginary parts."""
    layout, zero = context.layout, context.source(given).zero
    if not (zero.isbra or zero.isoper):
        return [context.observable(given)]
    qobjs.dims(zero.dag() if zero.isbra else zero, context.name, layout.space)
    if zero.isbra and not layout.has_kets:
        raise ValueError(
            f"{context.name} has a bra, but with c_ops or a density matrix there is no amplitude. "
            "For the phase between two levels, use the operator ket_a * ket_b.dag()."
        )
    sampled = context.sample(given)
    if zero.isbra or skew_part(sampled, context.name).any():
        return observables.complex_parts(sampled, layout)
    # With names, it is validated again under the field that a run returns.
    return [
        context.observable(given) if sampled.named else observables.expectation(sampled, layout)
    ]


def _name_probes(names: list[str], values: Values) -> list[Probe]:
    """Return a probe for each field and each number of a parameter, which gives its value."""
    rows = [
        [values.fields[name]]
        if name in values.fields
        else np.reshape(values.constants[name], (-1, 1))
        for name in names
    ]
    return [given_probe(row, column) for column, row in enumerate(chain(*rows))]


def _bound(count: int, names: Args, context: TermContext, f: Callable[..., Any]) -> UserFunction:
    """Return `f` with the `args` bound that it takes after t and its `count` values.

    In a call, those are followed by the numbers of the optimised `names` that it takes.
    """
    taken = keywords_for(f, context.args, 1 + count)
    f = partial(f, **{key: x for key, x in taken.items() if key not in names})
    if names:
        f = partial(_with_names, f, count, {key: np.shape(x) for key, x in names.items()})
    return UserFunction(f, f"The function of {context.name}").live()


def _with_names(
    f: Callable[..., ArrayLike],
    count: int,
    shapes: dict[str, tuple[int, ...]],
    t: Any,
    *values: Any,
) -> ArrayLike:
    """Call `f` with the first `count` values, and with the rest as the names of these `shapes`.

    A parameter that is an array is passed as that array. Any other name has the shape of `t`.
    """
    left, names = iter(values[count:]), {}
    for name, shape in shapes.items():
        if shape:
            names[name] = np.array([np.ravel(next(left))[0] for _ in range(shape[0])])
        else:
            names[name] = np.reshape(next(left), np.shape(t))[()]
    return f(t, *values[:count], **names)
