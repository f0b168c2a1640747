"""The `options` of a call: their defaults and their checks, and the progress bars among them."""

import difflib
import os
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from .._optimize.run import Budget
from .._utils import describe, validate, warn

_METHODS = ("auto", "monotonic", "lbfgs")
_MAPS = ("serial", "parallel", "loky", "mpi")
_SOLVER_OPTIONS = ("atol", "rtol", "nsteps", "max_step", "min_step", "first_step", "order")
_BARS = ("", "text", "enhanced", "tqdm")


@dataclass(frozen=True)
class Options(Budget):
    """The keys are described in `optimize_td_target`."""

    method: str = "auto"
    eta: float = 1.0
    gamma: float = 1.0
    accuracy: float | None = None
    max_memory: float | None = None
    checkpoint: Any = None
    callback: Callable[..., Any] | None = None
    progress_bar: str = ""
    store_states: bool | None = None
    store_final_state: bool = False
    check_step: bool = True
    num_cpus: int | None = None
    map: Any = "serial"


def read_options(options: Mapping[str, Any] | None, *, many: bool = False) -> Options:
    """Check `options`; None as a value means the default. `many` allows a map."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, but is {describe(options)}.")
    values = {}
    for key, value in (options or {}).items():
        if key in _SOLVER_OPTIONS:
            raise ValueError(
                f"An option is unknown: {key!r}. It belongs to QuTiP's ODE solvers, which are "
                "not used here; tlist alone sets the accuracy."
            )
        _one_of(key, "An option", tuple(_READERS))
        if value is not None:
            values[key] = _READERS[key](value, f"options['{key}']")
    if "map" in values and not many:
        raise ValueError(
            "options['map'] spreads several problems over workers, but this call has one. "
            "Use it with optimize_each or optimize_ensemble."
        )
    out = Options(**values)
    if out.method != "monotonic" and (unused := sorted({"eta", "gamma"} & set(values))):
        warn(
            f"method '{out.method}' does not use {' or '.join(unused)}. For the paper's "
            "scheme, set options['method'] = 'monotonic'.",
            UserWarning,
        )
    if out.method != "auto" and (out.starts or 1) > 1:
        raise ValueError(
            f"options['starts'] = {out.starts} needs method 'auto', but the method is "
            f"{out.method!r}, which searches only from the guess."
        )
    if out.accuracy and (out.method == "monotonic" or not out.check_step):
        raise ValueError(
            "options['accuracy'] needs the check of the step, and method 'auto' or 'lbfgs', but "
            f"check_step is {out.check_step} and the method is {out.method!r}."
        )
    return out


def _one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), choices, 1, 0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(map(repr, choices))
    raise ValueError(f"{name} is unknown: {value!r}.{hint} It must be one of {listed}.")


def _of_type(kind: Any, need: str) -> Callable[[Any, str], Any]:
    def read(value: Any, name: str) -> Any:
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be {need}, but is {describe(value)}.")
        return value

    return read


def _bar(value: Any, name: str) -> str:
    if isinstance(value, bool):
        return "text" if value else ""
    return _one_of(value.lower() if isinstance(value, str) else value, name, _BARS)


def _map(value: Any, name: str) -> Any:
    return value if isinstance(value, Executor) else _one_of(value, name, _MAPS)


_READERS: dict[str, Callable[[Any, str], Any]] = {
    "method": lambda value, name: _one_of(value, name, _METHODS),
    "eta": lambda value, name: validate.number(value, name, 0, 2),
    "gamma": lambda value, name: validate.number(value, name, 0, 2),
    "max_iter": lambda value, name: validate.integer(value, name, 0),
    "tol": lambda value, name: validate.number(value, name, 0),
    "starts": lambda value, name: validate.integer(value, name, 1),
    "max_time": lambda value, name: validate.number(value, name, 0, infinite=True),
    "goal": validate.number,
    "accuracy": lambda value, name: validate.number(value, name, above=0),
    "max_memory": lambda value, name: validate.number(value, name, above=0, infinite=True),
    "checkpoint": _of_type(str | bytes | os.PathLike, "a path"),
    "callback": _of_type(Callable, "a function"),
    "progress_bar": _bar,
    "store_states": validate.flag,
    "store_final_state": validate.flag,
    "check_step": validate.flag,
    "num_cpus": lambda value, name: validate.integer(value, name, 1),
    "map": _map,
}


_SECONDS = {"text": 1.0, "enhanced": 0.25}  # Between two lines.


class Progress:
    """A count with a note such as J, in one of the styles of QuTiP's ``progress_bar``.

    It draws a bar only if the `total` is known. That of a run's iterations is not, since most runs
    converge long before `max_iter`.
    """

    def __init__(self, style: str, total: int | None, unit: str) -> None:
        self._style, self._total, self._unit = style, total, unit
        self._began, self._shown = time.perf_counter(), -float("inf")
        self._line = ""  # The last one, unless it has been printed.
        self._bar: Any = None
        if style == "tqdm":
            from tqdm.auto import tqdm

            self._bar = tqdm(total=total, unit=f" {unit}s")

    def update(self, done: int, note: str) -> None:
        """Show that so many units are `done`, unless a line was printed a moment ago."""
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n)
        elif self._style:
            now, count = time.perf_counter(), f"{self._unit} {done}"
            if self._total:
                count = f"[{'*' * (20 * done // self._total):20}] {count}/{self._total}"
            self._line = f"{count}  {note}  {now - self._began:.1f} s"
            if now - self._shown >= _SECONDS[self._style]:
                self._print()

    def close(self) -> None:
        """Show the last count, and end the line."""
        if self._bar is not None:
            self._bar.close()
        if self._line:
            self._print()
        if self._style == "enhanced":
            print()

    def _print(self) -> None:
        """Print the last line: as "enhanced" over the one before, and otherwise below it."""
        text = f"\r{self._line}  " if self._style == "enhanced" else f"{self._line}\n"
        print(text, end="", flush=True)
        self._line, self._shown = "", time.perf_counter()
