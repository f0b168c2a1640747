"""Ctrl-C is let through only where it can lose nothing, and held back in between."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_pending: list[bool] = []


def hold() -> None:
    """Hold Ctrl-C back from now on, as a worker does between its tasks."""
    signal.signal(signal.SIGINT, _note)


@contextmanager
def held() -> Iterator[None]:
    """Note Ctrl-C, for the next `allowed` block inside. A handler of the user's stays."""
    if not _handler_is(signal.default_int_handler):
        yield
        return
    hold()
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _pending.clear()


@contextmanager
def allowed() -> Iterator[None]:
    """Raise KeyboardInterrupt as usual, and at once if one was held back."""
    if not _handler_is(_note):
        yield
        return
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if _pending:
            _pending.clear()
            raise KeyboardInterrupt
        yield
    finally:
        hold()


def _note(*_: Any) -> None:
    _pending.append(True)


def _handler_is(handler: Any) -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(signal.SIGINT) is handler
