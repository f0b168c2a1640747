"""The contract for users' functions: how they are called, copied and sent to workers.

1. **Calls.** A function means what it means to QuTiP, which calls it with one time. One call with
   an array of times is far quicker, but some functions only seem to take arrays. So the two are
   compared: at a few times in every call, and at all times under `comparing_all`, which is in
   force for the field that a run returns. After one mismatch a function gets single times.
2. **Failures.** Where a function raises, or gives NaN or inf, the error is `Undefined`, and names
   the function and its arguments. A search may step back from that, and from nothing else.
3. **Copies.** A `Problem` goes on with copies of its functions and of the variables that they
   see. Classes, modules and objects without a pickle are never copied or changed. If a function
   comes to give other values through those, `notice_changes` warns and names it. It tells so by
   calling the function again with a few example arguments.
4. **Workers** get the same copies. A function that gives other values there is an error.
"""

import builtins
import cmath
import contextlib
import copy
import dis
import hashlib
import io
import os
import pickle
import uuid
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar
from functools import lru_cache
from types import CellType, CodeType, FunctionType
from typing import Any, NamedTuple, NoReturn

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from . import Args, Array, describe, warn
from .qutip_private import reduce_spline
from .validate import Undefined, scattered

_compares_all = ContextVar("compares_all", default=False)
_collectors: ContextVar[tuple[list["UserFunction"], ...]] = ContextVar("collectors", default=())
_uncopied: ContextVar[list[Any]] = ContextVar("uncopied")  # While `_copy` reads its pickle.

_Example = tuple[tuple[Any, ...], Args]  # The positional and the keyword arguments of a call.


class Values(NamedTuple):
    """The values of the optimised names on some intervals."""

    fields: dict[str, Array]  # Each has one value for each interval.
    constants: Args  # The parameters.

    def at(self, n: Any) -> Args:
        """Return the `args` of interval `n`, or with arrays over the intervals that `n` picks."""
        out = {}
        for name, value in (self.constants | self.fields).items():
            own = value[n] if name in self.fields else value
            out[name] = own.copy() if isinstance(own, np.ndarray) else float(own)  # It may write.
        return out

    def part(self, n: Array | slice) -> "Values":
        """Return the values on the intervals that `n` picks."""
        return Values({name: field[n] for name, field in self.fields.items()}, self.constants)

    def only(self, names: Collection[str]) -> "Values":
        """Return the values of these names alone."""
        fields = {name: x for name, x in self.fields.items() if name in names}
        return Values(fields, {name: x for name, x in self.constants.items() if name in names})


class UserFunction:
    """A user's function, with the name under which errors and warnings speak of it."""

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        identity: bytes | None = None,
        is_e_op: bool = False,
    ) -> None:
        """Wrap `function`, and add it to the lists that are `collecting`.

        An e_op may collect data in the user's variables, so those are not copied. Functions with
        the same `identity` give the same values. One that reads nothing that could change has it
        from the start, and the others get it from `freeze`.
        """
        self.function, self.name, self.identity = function, name, identity
        self.takes_arrays = True
        # Whether a run keeps calling it. Others are only sampled when a problem is discretised.
        self.is_live = self.is_e_op = is_e_op
        self._names: Collection[str] = ()  # The optimised ones that it takes as keywords.
        self.examples: list[_Example] = []  # Arguments that show a change,
        self._expected: list[complex] = []  # and a checksum of what each gave when it was frozen.
        self._calls = 0  # With arrays, which were compared at a few times.
        self.__setstate__({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for collected in _collectors.get():
            collected.append(self)

    def __call__(self, *arguments: Any, **names: Any) -> Any:
        return self.function(*arguments, **names)

    def live(self, names: Collection[str] = (), takes_arrays: bool = True) -> "UserFunction":
        """Note that a run keeps calling it with these optimised names, and return it."""
        self.is_live, self._names, self.takes_arrays = True, names, takes_arrays
        return self

    def freeze(self, times: Array, names: Args) -> None:
        """Go on with a copy, which no later change of a variable reaches.

        Its `examples` are calls at some of the `times`, with these values of the optimised `names`.
        If it takes more than a time, whoever made it has set `examples` already.
        """
        try:
            if self.is_e_op:
                self.function = _with_present_variables(self.function)
            else:
                self.function, self.identity = _copy(self.function, shares_tables=not self.is_live)
        except Exception as error:  # Copying runs the code of the user's objects.
            if self.is_live:
                warn(
                    f"{self.name} could not be copied ({error!r}), so this Problem will follow "
                    "later changes of the variables in it. In a loop, bind them as defaults.",
                    UserWarning,
                )
        if not self.examples:
            self.examples = self._telling_examples(times, {key: names[key] for key in self._names})
        elif self.is_e_op:
            (_, state), own = self.examples[0]
            self.examples = [((t, state), own) for t in times[scattered(6, len(times))].tolist()]
        self._expected, self._process = self._checksums(self.examples), os.getpid()

    def _telling_examples(self, times: Array, names: Args) -> list[_Example]:
        """Return a few calls whose values are likely to show any change of the function.

        One call with all `times` is best. Single calls could all miss a short pulse, so one of them
        is at the time at which the value stands out most.
        """
        at_once: list[_Example] = [((times,), names)]
        if self.is_live and self.takes_arrays and cmath.isfinite(self._checksums(at_once)[0]):
            return at_once
        singles: list[_Example] = [((t,), names) for t in times.tolist()]
        sums = np.nan_to_num(self._checksums(singles))
        return [singles[k] for k in {*scattered(6, len(times)), abs(sums - sums.mean()).argmax()}]

    def has_changed(self) -> bool:
        """Tell whether it gives other values than when it was frozen."""
        before = self._expected
        if not before or (now := self._checksums(self.examples)) == before:
            return False
        rounding = 1e-10 * abs(np.nan_to_num(before)).max()
        return not np.allclose(now, before, 0, rounding, equal_nan=True)

    def _checksums(self, examples: list[_Example]) -> list[complex]:
        """Return a weighted sum of the values for each example; NaN where the function fails."""
        function, sums = self.function, []
        with np.errstate(all="ignore"):
            for arguments, names in examples:
                try:  # It gets copies, since it may write to its arguments or its variables.
                    if self.is_e_op and function is self.function:
                        function = _copy(function)[0]
                    fresh = {key: copy.copy(x) for key, x in names.items()}
                    sums.append(_weighted_sum(function(*map(copy.copy, arguments), **fresh)))
                except Exception:
                    sums.append(complex(np.nan))
        return sums

    def over_time(
        self, times: Array, values: Values, shape: tuple[int, ...] = (), compares: bool = True
    ) -> Array:
        """Return ``function(t, **names)`` at each time, of shape (times, *shape). Do not change it.

        A caller that only estimates a scale, or takes a difference from values that were compared,
        need not ask that it `compares` a call with arrays against single calls.
        """
        with np.errstate(all="ignore"):
            tries = self.takes_arrays and len(times) > 3
            quick = self._at_once(times, values, shape) if tries else None
            if quick is not None and compares:
                at = np.arange(len(times)) if compares_all() else self._spots(quick)
                plain = each_time(self.function, self.name, times[at], values.part(at), shape)
                if not agree(quick, plain, at):
                    self.takes_arrays, quick = False, None
            if quick is None:
                quick = each_time(self.function, self.name, times, values, shape)
        return finite(quick, self.name, times, values)

    @property
    def may_have_taken_arrays(self) -> bool:
        """Whether any of its values so far may come from a call with arrays."""
        return self.takes_arrays or bool(self._calls)

    def distrust_arrays(self) -> None:
        """If `over_time` has called it with arrays, let that use single times from now on."""
        self.takes_arrays &= not self._calls

    def _at_once(self, times: Array, values: Values, shape: tuple[int, ...]) -> Array | None:
        """Call it once with all times. Return None if it does not take arrays."""
        column, whole = (slice(None), *(None,) * len(shape)), (len(times), *shape)
        try:
            out = np.asarray(self.function(times[column].copy(), **values.at(column)))
            out = out if out.dtype.kind in "fc" else 1.0 * out
            return out if out.shape == whole else np.broadcast_to(out, whole)
        except Exception:  # Single calls will tell whether it is more than the arrays.
            return None

    def _spots(self, quick: Array) -> Array:
        """Return the index of a time that differs from call to call, and of the largest value."""
        self._calls += 1
        spot = int(self._calls * 0.618034 % 1 * len(quick))
        return np.array([spot] if quick.ndim > 1 else [spot, abs(quick).argmax()])


def _weighted_sum(value: Any) -> complex:
    """Reduce a number, an array or a Qobj to one number, which changes if any entry does."""
    if isinstance(value, int | float | complex):
        return complex(value)
    if isinstance(value, Qobj):  # A grid operator need not have a matrix.
        ramp = np.sqrt(np.arange(1.0, value.shape[1] + 1))[:, None]
        value = (value @ Qobj(ramp, [value.dims[1], [1]])).full()
    numbers = np.ravel(np.asarray(value, complex))
    return complex(numbers @ np.sqrt(np.arange(1.0, len(numbers) + 1)))


@contextlib.contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Give a context variable this value inside the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def collecting(functions: list[UserFunction]) -> contextlib.AbstractContextManager[None]:
    """Add each `UserFunction` that is made or unpickled inside the block to the list."""
    return _setting(_collectors, (*_collectors.get(), functions))


def notice_changes(functions: Iterable[UserFunction]) -> None:
    """Warn of each function that now gives other values than when its Problem was built."""
    for function in filter(UserFunction.has_changed, functions):
        fault = (
            f"{function.name} gives other values {{}} than when its Problem was built. It reads "
            "something that cannot be copied, such as an attribute of a module or a class. Bind "
            "that value as a default, or pass it in args."
        )
        if function._process != os.getpid():
            raise ValueError(fault.replace("{}", "in this process"))
        warn(fault.replace("{}", "now"), UserWarning)


def comparing_all() -> contextlib.AbstractContextManager[None]:
    """Inside the block, compare each call with arrays against single calls at all of its times."""
    return _setting(_compares_all, True)


def compares_all() -> bool:
    """Tell whether the caller is inside a block of `comparing_all`."""
    return _compares_all.get()


def agree(quick: Array, plain: Array, at: Array | slice = slice(None)) -> bool:
    """Tell whether ``quick[at]`` is `plain`, but for rounding."""
    if (quick[at] == plain).all():
        return True
    size = abs(quick[:, quick.shape[1] // 2] if quick.ndim > 1 else quick)
    rounding = 1e-12 * size.max(where=np.isfinite(size), initial=0)
    same = abs(quick[at] - plain) <= rounding + 1e-12 * abs(plain)
    return bool(same.all() or (same | ~(np.isfinite(quick[at]) | np.isfinite(plain))).all())


# Calls with one time, as QuTiP makes them.


def where(t: float, names: Args | None) -> str:
    """Return the arguments of a call in words, such as "t = 2, u = 0.5"."""
    return ", ".join([f"t = {t:g}", *(f"{k} = {x}" for k, x in (names or {}).items())])


def call(function: Callable[..., Any], name: str, t: float, names: Args | None = None) -> Any:
    """Return ``function(t, **names)``, or raise `Undefined` with the function's own error."""
    try:
        return function(t, **names) if names else function(t)
    except Exception as error:
        missing = isinstance(error, NameError | KeyError) or "argument" in str(error)
        raise Undefined(
            f"{name} raised {type(error).__name__} at {where(t, names)}: "
            f"{str(error).rstrip('.')}.{' Pass its parameters in args.' * missing}"
        ) from error


def qobj_at(function: Callable[..., Any], name: str, t: float, names: Args | None = None) -> Qobj:
    """As `call`, for a function that must return a Qobj."""
    if not isinstance(value := call(function, name, t, names), Qobj):
        raise TypeError(
            f"{name} must return a Qobj, but gave {describe(value)} at {where(t, names)}."
        )
    return value


def each_time(
    function: Callable[..., Any],
    name: str,
    times: Array,
    values: Values | None = None,
    shape: tuple[int, ...] = (),
) -> Array:
    """Return the function's values, of shape (times, *shape), by one call for each time."""
    pairs = enumerate(times.tolist())
    return np.array([_numbers(function, name, t, values and values.at(n), shape) for n, t in pairs])


def _numbers(
    function: Callable[..., Any], name: str, t: float, names: Args | None, shape: tuple[int, ...]
) -> Any:
    """Return ``function(t, **names)`` as a number or an array of `shape`, or raise."""
    value = call(function, name, t, names)
    try:
        if shape and np.shape(value) == shape:
            return 1.0 * np.asarray(value)
        number = complex(value.item() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError) as error:
        if isinstance(value, Unknown):
            raise Undefined(f"{name}: {error}.") from error
        raise TypeError(
            f"{name} must give one number for each {'point' if shape else 'time'}, but gave "
            f"{describe(value)} at {where(t, names)}."
        ) from error
    return np.full(shape, number) if shape else number


def finite(out: Array, name: str, times: Array, values: Values) -> Array:
    """Return an array with a row for each time, or raise `Undefined` at its first NaN or inf."""
    if cmath.isfinite(out.sum()):
        return out
    first = np.unravel_index((~np.isfinite(out)).argmax(), out.shape)
    raise Undefined(
        f"{name} must be finite, with no NaN or inf, but is {np.real_if_close(out[first])} at "
        f"{where(times[first[0]], values.at(first[0]))}. Give a guess and bounds within which it "
        "is defined."
    )


def on_points(f: Callable[..., ArrayLike], name: str, coordinates: Sequence[Array]) -> ArrayLike:
    """Return a function of position on arrays of coordinates, or else point by point."""
    pointwise = np.vectorize(f, otypes=[complex])
    try:
        out = f(*coordinates)
    except (TypeError, ValueError):  # Perhaps it takes only scalars.
        try:
            return pointwise(*coordinates)
        except TypeError as error:
            raise TypeError(
                f"{name} needs a function of {len(coordinates)} coordinate(s), but "
                f"calling it raised: {error}"
            ) from error
    # numpy.vectorize rounds all values to integers if the first is one.
    inner = getattr(f, "func", f)
    return pointwise(*coordinates) if isinstance(inner, np.vectorize) and not inner.otypes else out


class Unknown:
    """Stands in `args` for a name that is optimised, and raises when it is used.

    It also notes that it was used, since the function may catch the exception.
    """

    def __init__(self, name: str) -> None:
        self.name, self.was_used = name, False

    def __repr__(self) -> str:
        return f"<{self.name!r}, which is optimised>"

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        """Raise `Undefined`. Every arithmetic operation and conversion is this method."""
        self.was_used = True
        raise Undefined(
            f"the name {self.name!r} is optimised, so it reaches H, c_ops, targets and e_ops, but "
            "no guess, bound, shape, window or taper. Give that a value under another name"
        )


_OPERATORS = "add sub mul truediv floordiv mod pow matmul"
_OTHERS = "neg pos abs lt le gt ge eq ne bool float complex int index len iter getitem round array"
for _method in [
    *_OTHERS.split(),
    "array_ufunc",
    *(r + op for op in _OPERATORS.split() for r in ("", "r")),
]:
    setattr(Unknown, f"__{_method}__", Unknown.refuse)


def used(
    function: Callable[..., Any], times: Array, args: Args, names: Collection[str]
) -> set[str]:
    """Return those of `names` that ``function(t, **args)`` touches at any of the times."""

    def fails(values: Args) -> bool:
        try:
            returned = any(isinstance(function(t, **values), Unknown) for t in times.tolist())
        except Exception:  # To take a name for used is never wrong, only slower.
            return True
        return returned or any(isinstance(x, Unknown) and x.was_used for x in values.values())

    known = {name: args[name] for name in names}
    with np.errstate(all="ignore"):
        if not names or not fails({name: Unknown(name) for name in names}):
            return set()
        return {name for name in names if fails({**known, name: Unknown(name)})} or set(names)


# Copies and pickles. Lambdas have no ordinary pickle, so these go through cloudpickle.

_ATTRIBUTES = "__defaults__", "__kwdefaults__", "__dict__", "__name__", "__qualname__", "__module__"
# What pickles refer to but must not rebuild in this process, by a token.
_originals: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()


class _Pickler(cloudpickle.Pickler):
    """Pickles functions by value. Given a list, it leaves there what must not be copied."""

    def __init__(self, file: io.BytesIO, shared: list[Any] | None, largest: float = np.inf) -> None:
        super().__init__(file)
        self._shared, self._largest = shared, largest  # Arrays of more bytes are shared too.
        self._namespaces: dict[int, Args] = {}  # Functions of one module keep common globals.

    def reducer_override(self, item: Any) -> Any:
        """Return a recipe as ``__reduce__`` does, or NotImplemented for the usual one."""
        # For each function, cloudpickle searches sys.modules, which only other processes need.
        if (
            self._shared is not None
            and isinstance(item, FunctionType)
            and ("<" in item.__qualname__ or item.__module__ == "__main__")  # It has no import.
        ):
            namespace = self._namespaces.setdefault(id(item.__globals__), {})
            return _blank, (item.__code__, namespace), _variables(item), None, None, _fill
        way = reduce_spline(item) or super().reducer_override(item)
        # Loading a class of a script or a notebook would overwrite the methods of the original.
        is_users_class = isinstance(item, type) and way is not NotImplemented and len(way) > 2
        if not (is_users_class or (isinstance(item, np.ndarray) and item.nbytes > self._largest)):
            is_known = isinstance(item, type | FunctionType) or type(item) in self.dispatch_table
            if way is not NotImplemented or is_known:
                return way
            with contextlib.suppress(Exception):  # A __reduce__ method may raise anything.
                return item.__reduce_ex__(self.proto)
        if self._shared is not None:
            self._shared.append(item)
            return _uncopied_item, (len(self._shared) - 1,)
        with contextlib.suppress(Exception):
            if is_users_class:
                _originals[token := uuid.uuid4().hex] = item
                return _original_class, (token, cloudpickle.dumps(item))
        return _Lost, (describe(item),)


def _uncopied_item(index: int) -> Any:
    """Return one of the objects that a copy shares with its original. Pickles call this."""
    return _uncopied.get()[index]


def _original_class(token: str, content: bytes) -> type:
    """Return a user's class: the original if this process has it, and else one from its pickle."""
    return _originals.get(token) or pickle.loads(content)


class _Lost:
    """Stands in a pickle for an object that has none, such as a lock."""

    def __init__(self, what: str) -> None:
        self._what = what

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"it needs {vars(self).get('_what')}, which could not be pickled")


def dumps(value: Any) -> bytes:
    """Return a pickle of anything, with users' functions in it. ``pickle.loads`` reads it."""
    _Pickler(file := io.BytesIO(), None).dump(value)
    return file.getvalue()


def loads(content: bytes) -> Any:
    """Read what `dumps` wrote for a worker, and check that the live functions in it still agree."""
    with collecting(arrived := list[UserFunction]()):
        value = pickle.loads(content)
    notice_changes(function for function in arrived if function.is_live)
    return value


def is_picklable(value: Any) -> bool:
    """Tell whether the ordinary pickle, which executors use, can take the value."""
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:  # A __reduce__ method may raise anything.
        return False
    return True


def _copy(value: Any, shares_tables: bool = False) -> tuple[Any, bytes]:
    """Return a copy with all variables that its functions see, and a digest that identifies it.

    If it `shares_tables`, large arrays are not copied, since hundreds of problems may read one.
    """
    shared: list[Any] = []
    _Pickler(file := io.BytesIO(), shared, 2**18 if shares_tables else np.inf).dump(value)
    digest = hashlib.sha1(file.getvalue() + repr([*map(id, shared)]).encode()).digest()
    with _setting(_uncopied, shared):
        return pickle.loads(file.getvalue()), digest


def _with_present_variables(function: Any) -> Any:
    """Return a function that keeps the objects which its variables name now, and copies none."""
    if not isinstance(function, FunctionType) or any(
        step.opname in ("STORE_DEREF", "STORE_GLOBAL") for step in dis.get_instructions(function)
    ):
        return function  # One that sets a variable must reach the real one.
    return _fill(_blank(function.__code__, dict(function.__globals__)), _variables(function))


def _variables(function: FunctionType) -> tuple[Args, dict[int, Any], Args]:
    """Return the globals that a function uses, its closure by index, and its attributes."""
    known, cells = function.__globals__, enumerate(function.__closure__ or ())
    names = "__name__", "__package__", *global_names(function.__code__)
    return (
        {name: known[name] for name in names if name in known},
        {k: cell.cell_contents for k, cell in cells if cell != CellType()},
        {name: getattr(function, name) for name in _ATTRIBUTES},
    )


@lru_cache(256)
def global_names(code: CodeType) -> tuple[str, ...]:
    """Return the names of the globals that this code uses, or the functions nested in it."""
    steps = dis.get_instructions(code)
    own = tuple(one.argval for one in steps if one.opname.endswith(("_GLOBAL", "LOAD_NAME")))
    return sum((global_names(one) for one in code.co_consts if isinstance(one, CodeType)), own)


def _blank(code: CodeType, namespace: Args) -> FunctionType:
    """Return a function without variables. `_fill` adds them later, since they may refer to it."""
    namespace.setdefault("__builtins__", builtins)
    return FunctionType(code, namespace, closure=tuple(CellType() for _ in code.co_freevars))


def _fill(function: Any, variables: tuple[Args, dict[int, Any], Args]) -> FunctionType:
    """Give a `_blank` function the `_variables` of another, and return it."""
    function.__globals__.update(variables[0])
    for k, value in variables[1].items():
        function.__closure__[k].cell_contents = value
    for name, value in variables[2].items():
        setattr(function, name, value)
    return function
