"""Problems may hold lambdas, which do not pickle."""

import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle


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

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (cloudpickle.dumps(self._function),)


def _restore(content: bytes) -> Portable:
    return Portable(pickle.loads(content))
