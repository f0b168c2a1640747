"""Problems may hold lambdas, which do not pickle."""

import contextlib
import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np


def is_picklable(value: Any) -> bool:
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:  # A __reduce__ method may raise anything.
        return False
    return True


class Portable:
    """A user's function that a run keeps calling. It reaches workers even if it is a lambda."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *values: Any, **names: Any) -> Any:
        return self._function(*values, **names)

    def freeze(self) -> None:
        """Go on with a copy, which no later change of a variable reaches."""
        with contextlib.suppress(Exception):  # Then it can serve in this process alone.
            self._function = pickle.loads(cloudpickle.dumps(self._function))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (cloudpickle.dumps(self._function),)


def freeze(value: object) -> None:
    """Freeze every `Portable` that `value` holds."""

    class Finder(pickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            if isinstance(item, Portable):
                item.freeze()
            return 0 if isinstance(item, Portable | np.ndarray) else None

    Finder(io.BytesIO()).dump(value)


def _restore(content: bytes) -> Portable:
    return Portable(pickle.loads(content))
