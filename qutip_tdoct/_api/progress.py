"""Progress bars that show J, which QuTiP's own cannot."""

import time
from typing import Any

_SECONDS = {"text": 1.0, "enhanced": 0.25}  # Between two lines.


class Progress:
    """Counts up to `total`, with a note. `style` is as QuTiP's ``progress_bar``."""

    def __init__(self, style: str, total: int, unit: str) -> None:
        self._style, self._total, self._unit = style, total, unit
        self._began, self._shown = time.perf_counter(), -float("inf")
        self._line, self._pending = "", False
        self._bar: Any = None
        if style == "tqdm":
            from tqdm.auto import tqdm

            self._bar = tqdm(total=total, unit=unit)

    def update(self, done: int, note: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n)
        elif self._style:
            now, filled = time.perf_counter(), 20 * done // max(self._total, 1)
            self._line = (
                f"[{'*' * filled:20}] {self._unit} {done}/{self._total}  {note}  "
                f"{now - self._began:.1f} s"
            )
            self._pending = True
            if now - self._shown >= _SECONDS[self._style]:
                self._shown = now
                self._print()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._pending:
            self._print()
        if self._style == "enhanced":
            print()

    def _print(self) -> None:
        self._pending = False
        if self._style == "enhanced":
            print(f"\r{self._line}  ", end="", flush=True)
        else:
            print(self._line, flush=True)
