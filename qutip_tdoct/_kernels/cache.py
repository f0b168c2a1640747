"""A disk cache for compiled code that can only ever save time.

Numba's own keeps an index beside numbered files, which two processes can leave
crossed, and it raises if a file is damaged or the disk is full. Here each
version of a kernel is one file, named by what it was compiled for, replaced at
once and checked by a digest. Whatever goes wrong, the kernel is compiled anew.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import secrets
import sys
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_DIGEST = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):  # Unpickling may raise anything.
            path = self._file(signature, context.codegen())
            content = path.read_bytes()
            if content[:_DIGEST] == _seal(path, content[_DIGEST:]):
                return self._impl.rebuild(context, pickle.loads(content[_DIGEST:]))
        _announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._impl.check_cachable(compiled):
            return
        path, content = self._file(signature, compiled.codegen), dumps(self._impl.reduce(compiled))
        temporary = path.with_suffix(f".{secrets.token_hex(6)}.tmp")
        with contextlib.suppress(OSError):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(_seal(path, content) + content)
                os.replace(temporary, path)
            finally:
                temporary.unlink(missing_ok=True)

    def _file(self, signature: Any, codegen: Any) -> Path:
        purpose = repr((signature, codegen.magic_tuple(), numba.__version__))
        name = hashlib.sha256(purpose.encode()).hexdigest()[:24]
        return Path(self.cache_path, f"{self._impl.filename_base}.{name}.nbc")


@functools.cache
def _announce() -> None:
    """Say why the first call is slow. A notebook would show stderr as an error."""
    stream = sys.stdout if hasattr(sys.stdout, "parent_header") else sys.stderr
    with contextlib.suppress(OSError, ValueError):
        message = "qutip_tdoct is compiling for this kind of problem. That happens only once."
        print(message, file=stream, flush=True)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
