"""The container of a result file, and the checkpoints of a run.

A file is a NumPy ``.npz`` archive that stores a tree of dicts, lists, JSON values and arrays. Each
array is a member of the archive. The rest of the tree is JSON text in the member "header", with
``{"array": name}`` in place of each array. What the tree holds is the business of `result_file`.

Writing never leaves half a file. Reading unpickles nothing, and allocates no more than the file can
hold.
"""

import json
import math
import os
import secrets
import shutil
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._utils import Array, PathLike, describe, machine, warn

# For each version of the .npy format, what reads an array's shape and dtype but not its data.
_NPY_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def resolve(path: PathLike) -> Path:
    """Return `path` as an absolute Path, with ``~`` expanded and symbolic links followed."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be a string or a Path, but is {describe(path)}.")
    return Path(os.path.realpath(os.path.expanduser(os.fsdecode(path))))


def require_writable(path: PathLike, name: str) -> None:
    """Raise OSError now if no file could be written at `path`. The error calls it `name`."""
    with _temporary_file(resolve(path), name):
        pass


def write(path: PathLike, tree: dict[str, Any]) -> None:
    """Write `tree` to a temporary file, and then move that to `path` in one step.

    So `path` holds either the old file or the whole new one, whenever the process dies.
    """
    arrays: dict[str, Any] = {}
    header = json.dumps(_extract_arrays(tree, "", arrays)).encode()
    path = resolve(path)
    with _temporary_file(path, "path") as file:
        np.savez(file, **arrays, header=np.frombuffer(header, np.uint8))
        file.flush()
        os.fsync(file.fileno())
        file.close()
        _copy_permissions(path, file.name)
        os.replace(file.name, path)


@contextmanager
def opened(path: PathLike, check: Callable[[Any], None]) -> Iterator[dict[str, Any]]:
    """Open a file, and yield its tree. ``check(tree)`` may refuse it before any array is read.

    Once the file is open, any error becomes a ValueError that names it. That includes errors in the
    ``with`` block.
    """
    path = resolve(path)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as zipped:
                read = partial(_read_array, zipped, path.stat().st_size)
                text = read("header").tobytes() if "header.npy" in zipped.namelist() else b"{}"
                check(json.loads(text))
                yield json.loads(
                    text, object_hook=lambda x: read(x["array"]) if set(x) == {"array"} else x
                )
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
            raise ValueError(
                f"Cannot load {path}: it is truncated or damaged, or is not a qutip_tdoct "
                f"result ({error})."
            ) from error
        except ValueError as error:
            raise ValueError(f"Cannot load {path}: {str(error).rstrip('.')}.") from error
        except Exception as error:  # zipfile, NumPy and QuTiP each raise errors of their own.
            raise ValueError(
                f"Cannot load {path}: it is damaged, or is not a qutip_tdoct result "
                f"({type(error).__name__}: {error})."
            ) from error


def _read_array(zipped: zipfile.ZipFile, file_size: int, name: str) -> Array:
    """Return the array `name` of an archive with `file_size` bytes, if it is safe to read.

    Its checksum must be right, it must hold numbers, and the bytes that its shape claims must be in
    the file and fit in memory.
    """
    entry = zipped.getinfo(f"{name}.npy")
    # Deflate cannot shrink data by more than about 1000 times.
    ratio = 1 if entry.compress_type == zipfile.ZIP_STORED else 1100
    held = min(entry.file_size, ratio * min(entry.compress_size, file_size))
    with zipped.open(entry) as member:
        while member.read(2**24):  # zipfile tests the checksum only at the end.
            pass
        member.seek(0)
        shape, _, dtype = _NPY_HEADER_READERS[np.lib.format.read_magic(member)](member)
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
    with suppress(OSError, AttributeError):  # Windows has no chown.
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
    with suppress(OSError):
        shutil.copymode(old, new)


def _extract_arrays(tree: Any, name: str, arrays: dict[str, Any]) -> Any:
    """Return `tree` with references in place of its arrays, which are put into the dict `arrays`.

    An array is named after its path in the tree, as in "terms.0.curve". `name` is the path so far.
    A dataclass becomes the dict of its fields.
    """
    if isinstance(tree, np.ndarray):
        arrays[name[1:]] = tree
        return {"array": name[1:]}
    if isinstance(tree, dict) or is_dataclass(tree):
        items = (tree if isinstance(tree, dict) else vars(tree)).items()
        return {key: _extract_arrays(item, f"{name}.{key}", arrays) for key, item in items}
    if isinstance(tree, list | tuple):
        return [_extract_arrays(item, f"{name}.{k}", arrays) for k, item in enumerate(tree)]
    return tree.item() if isinstance(tree, np.generic) else tree


@contextmanager
def _temporary_file(path: Path, name: str) -> Iterator[IO[bytes]]:
    """Yield a new file beside `path`, and remove it afterwards unless it has been moved.

    If `path` cannot be written, raise an OSError that calls it `name`.
    """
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


# All checkpoints together may take this many seconds, plus this fraction of the run's time.
_FREE_SECONDS, _SHARE = 1.0, 0.1


class Checkpoint:
    """Saves a run as it goes: after each iteration, or less often if that would slow it down.

    Both methods take a function ``write(path)`` that saves the present state of the run.
    """

    def __init__(self, path: PathLike) -> None:
        self._path = resolve(path)
        self._began, self._spent, self._warned = time.perf_counter(), 0.0, False

    def offer(self, write: Callable[[PathLike], None]) -> None:
        """Save the run, unless saving has already taken more than its share of the time."""
        if self._spent <= _FREE_SECONDS + _SHARE * (time.perf_counter() - self._began):
            self.write(write)

    def write(self, write: Callable[[PathLike], None]) -> None:
        """Save the run now. If that fails, warn the first time, and let the run go on."""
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
