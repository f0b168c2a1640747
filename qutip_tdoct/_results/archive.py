"""A tree of JSON values and arrays in one ``.npz`` file, written and read safely.

Saving a run as it goes.
"""

import contextlib
import json
import math
import os
import secrets
import shutil
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._utils import Array, PathLike, describe, machine, warn

_HEADER = "header"
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def resolve(path: PathLike) -> Path:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be a string or a Path, but is {describe(path)}.")
    return Path(os.path.realpath(os.path.expanduser(os.fsdecode(path))))


def require_writable(path: PathLike, name: str) -> None:
    with _temporary(resolve(path), name):
        pass


def write(path: PathLike, tree: dict[str, Any]) -> None:
    """Replace the file at once, so that it is whole whenever the process dies."""
    arrays: dict[str, Any] = {}
    text = json.dumps(_extract(tree, "", arrays))
    arrays[_HEADER] = np.frombuffer(text.encode(), np.uint8)
    path = resolve(path)
    with _temporary(path, "path") as file:
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        _copy_permissions(path, file.name)
        os.replace(file.name, path)


@contextmanager
def opened(path: Path) -> Iterator[tuple[Any, "Reader"]]:
    """Yield the header of a file, and the means to fill in its arrays."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as zipped:
                reader = Reader(zipped, path.stat().st_size)
                if f"{_HEADER}.npy" not in zipped.namelist():
                    raise ValueError("it is not a qutip_tdoct result")
                yield json.loads(reader.array(_HEADER).tobytes()), reader
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
            raise ValueError(
                f"Cannot load {path}: it is truncated or damaged, or is not a qutip_tdoct "
                f"result ({error})."
            ) from error
        except ValueError as error:
            raise ValueError(f"Cannot load {path}: {str(error).rstrip('.')}.") from error
        except Exception as error:  # The parsers of zip, NumPy and QuTiP each have their own.
            raise ValueError(
                f"Cannot load {path}: it is damaged, or is not a qutip_tdoct result "
                f"({type(error).__name__}: {error})."
            ) from error


class Reader:
    def __init__(self, zipped: zipfile.ZipFile, file_size: int) -> None:
        self._zipped, self._file_size = zipped, file_size

    def fill(self, tree: Any) -> Any:
        """Replace each reference in `tree` by its array."""
        if isinstance(tree, list):
            return [self.fill(item) for item in tree]
        if not isinstance(tree, dict):
            return tree
        if set(tree) == {"array"}:
            return self.array(tree["array"])
        return {key: self.fill(item) for key, item in tree.items()}

    def array(self, name: str) -> Array:
        """Read an array, if the file really has the bytes that it claims."""
        entry = self._zipped.getinfo(f"{name}.npy")
        # Deflate cannot shrink data by more than about 1000 times.
        ratio = 1 if entry.compress_type == zipfile.ZIP_STORED else 1100
        held = min(entry.file_size, ratio * min(entry.compress_size, self._file_size))
        with self._zipped.open(entry) as member:
            while member.read(2**24):  # The checksum is compared at the end alone.
                pass
            member.seek(0)
            shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(member)](member)
            claimed = math.prod(shape) * dtype.itemsize
            if dtype.kind not in "biufc":
                raise ValueError(f"its array {name!r} holds {dtype}, and not numbers")
            if claimed > held:
                raise ValueError(
                    f"it is damaged: its array {name!r} claims {machine.in_bytes(claimed)}, "
                    f"but the file holds {machine.in_bytes(held)} for it"
                )
            machine.require(claimed, f"its array {name!r}", "Free some memory.")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)


def _copy_permissions(old: Path, new: str) -> None:
    """Give `new` the mode, group and owner of the file that it replaces, as far as allowed."""
    with contextlib.suppress(OSError, AttributeError):  # Windows has no chown.
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def _extract(tree: Any, name: str, arrays: dict[str, Any]) -> Any:
    """Move the arrays of `tree` to `arrays`, and leave references."""
    if isinstance(tree, np.ndarray):
        arrays[name[1:]] = tree
        return {"array": name[1:]}
    if isinstance(tree, dict):
        return {key: _extract(item, f"{name}.{key}", arrays) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        return [_extract(item, f"{name}.{k}", arrays) for k, item in enumerate(tree)]
    return tree.item() if isinstance(tree, np.generic) else tree


@contextmanager
def _temporary(path: Path, name: str) -> Iterator[IO[bytes]]:
    """Open a new file beside `path`, and remove it afterwards if it is still there."""
    temporary = path.with_name(f".tdoct-{secrets.token_hex(6)}.tmp")
    try:
        if path.exists() and not path.is_file():
            raise IsADirectoryError(0, "it is a folder or a device")
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(0, "it is read-only")
        file = temporary.open("xb")
    except OSError as error:
        raise type(error)(
            f"{name} must be a file that can be written, in a folder that exists, but "
            f"{path} is not: {error.strerror}."
        ) from error
    try:
        with file:
            yield file
    finally:
        temporary.unlink(missing_ok=True)


# Writing may take this long, and this share of the run on top of it.
_FREE_SECONDS, _SHARE = 1.0, 0.1


class Checkpoint:
    """Writes after each iteration, or less often if that would slow the run down."""

    def __init__(self, path: PathLike) -> None:
        self._path = resolve(path)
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
