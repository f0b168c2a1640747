"""Saving a run as it goes."""

import time
from collections.abc import Callable

from .._base import PathLike, warn
from . import archive

# Writing may take this long, and this share of the run on top of it.
_FREE_SECONDS, _SHARE = 1.0, 0.1


class Checkpoint:
    """Writes after each iteration, or less often if that would slow the run down."""

    def __init__(self, path: PathLike) -> None:
        self._path = archive.resolve(path)
        self._began, self._spent, self._warned = time.perf_counter(), 0.0, False

    def offer(self, write: Callable[[PathLike], None]) -> None:
        if self._spent <= _FREE_SECONDS + _SHARE * (time.perf_counter() - self._began):
            self.write(write)

    def write(self, write: Callable[[PathLike], None]) -> None:
        began = time.perf_counter()
        try:
            write(self._path)
        except OSError as error:
            if not self._warned:
                self._warned = True
                warn(
                    f"The checkpoint {self._path} could not be written ({error}). The run "
                    "goes on and keeps trying; an earlier checkpoint is intact.",
                    UserWarning,
                )
        self._spent += time.perf_counter() - began
