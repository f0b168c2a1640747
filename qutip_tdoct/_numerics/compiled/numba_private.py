"""Every use of a private part of Numba.

These parts make compiling quicker (`_HelperCompiler`, `_KernelCompiler`) and the disk cache
safer (`_Cache`). If the installed Numba is `missing` any of them, all functions are compiled and
cached through its public interface, with the same results.
"""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import pkgutil
import secrets
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core.typing.templates import AttributeTemplate as AttributeTemplate

_DIGEST = hashlib.sha256().digest_size
# The private objects in use, as "module:name" under numba.core, each with the attributes needed.
_NEEDED = {
    "caching:FunctionCache": "load_overload save_overload cache_path _impl",
    "caching:CompileResultCacheImpl": "rebuild reduce check_cachable filename_base",
    "codegen:JITCodeLibrary": "_codegen _final_module _finalized _optimize_final_module "
    "_finalize_final_module get_pointer_to_function enable_object_caching",
    "codegen:JITCPUCodegen": "magic_tuple set_env",
    "compiler:Compiler": "compile_extra",
    "cpu:CPUTargetOptions": "_nrt no_cpython_wrapper no_cfunc_wrapper",
    "dispatcher:Dispatcher": "get_call_template _cache",
    "serialize:dumps": "",
}


def _find(name: str) -> Any:
    """Return the object "module:name" under ``numba.core``, or `object` if there is none."""
    try:
        return pkgutil.resolve_name(f"numba.core.{name}")
    except (ImportError, AttributeError):
        return object


def _has(owner: Any, name: str) -> bool:
    """Tell whether a class has an attribute, or one of its constructors sets it."""
    codes = (getattr(one.__init__, "__code__", None) for one in owner.__mro__)
    return hasattr(owner, name) or any(name in code.co_names for code in codes if code)


@functools.cache
def missing() -> list[str]:
    """Return the names of the private parts in `_NEEDED` that the installed Numba lacks."""
    return [name for name in _NEEDED if _find(name) is object] or [
        f"{owner}.{name}"
        for owner, names in _NEEDED.items()
        for name in names.split()
        if not _has(_find(owner), name)
    ]


FunctionCache: Any = _find("caching:FunctionCache")
JITCodeLibrary: Any = _find("codegen:JITCodeLibrary")
Compiler: Any = _find("compiler:Compiler")
dumps = _find("serialize:dumps")

# Kernels never allocate, so Numba's runtime is off: its reference counting
# would cost more than a whole two-level step.
_LEAN = {"_nrt": False, "no_cfunc_wrapper": True}


def helper_options() -> dict[str, Any]:
    """Return Numba's options for a function that only compiled code calls."""
    lean = {**_LEAN, "no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}
    return {} if missing() else lean


def compile_helper(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Wrap a function that only compiled code calls, to compile once for each set of types."""
    compiled = numba.njit(**options, **helper_options())(function)
    # Numba would compile it anew for each constant that it is called with.
    if not (missing() or numba.config.DISABLE_JIT):
        template = compiled.get_call_template
        compiled.get_call_template = lambda kinds, keywords: template(
            tuple(map(numba.types.unliteral, kinds)), keywords
        )
    return compiled


def compile_kernel(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Wrap a function that Python calls, with a disk cache if any folder is writable."""
    lean = {} if missing() else {**_LEAN, "pipeline_class": _KernelCompiler}
    compiled = numba.njit(**options, **lean)(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
        if missing():
            return numba.njit(**options, cache=True)(function)
        compiled._cache = _Cache(function)
    return compiled


class _Cache(FunctionCache):
    """A disk cache of kernels whose failures only ever cost a recompilation.

    Numba's own keeps an index beside numbered files, which two processes can leave mismatched,
    and it raises if a file is damaged or the disk is full. Here each version of a kernel is one
    file, which is named by what it was compiled for, replaced atomically, and verified by a
    checksum.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached kernel for this signature, or None if it has to be compiled."""
        context.refresh()
        with contextlib.suppress(Exception):  # Unpickling may raise anything.
            path = self._file(signature, context.codegen())
            content = path.read_bytes()
            if content[:_DIGEST] == _checksum(path, content[_DIGEST:]):
                return self._impl.rebuild(context, pickle.loads(content[_DIGEST:]))
        _announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write a compiled kernel to its file, or do nothing if the disk refuses."""
        if not self._impl.check_cachable(compiled):
            return
        path, content = self._file(signature, compiled.codegen), dumps(self._impl.reduce(compiled))
        temporary = path.with_suffix(f".{secrets.token_hex(6)}.tmp")
        with contextlib.suppress(OSError):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(_checksum(path, content) + content)
                os.replace(temporary, path)
            finally:
                temporary.unlink(missing_ok=True)

    def _file(self, signature: Any, codegen: Any) -> Path:
        """Return the file for this signature, this processor and this version of Numba."""
        purpose = repr((signature, codegen.magic_tuple(), numba.__version__))
        name = hashlib.sha256(purpose.encode()).hexdigest()[:24]
        return Path(self.cache_path, f"{self._impl.filename_base}.{name}.nbc")


@functools.cache
def _announce() -> None:
    """Tell the user, once in a process, that the first call is slow because it compiles.

    The message goes to stderr, except in a notebook, which would show that as an error.
    """
    stream = sys.stdout if hasattr(sys.stdout, "parent_header") else sys.stderr
    with contextlib.suppress(OSError, ValueError):
        message = "qutip_tdoct is compiling for this kind of problem. That happens only once."
        print(message, file=stream, flush=True)


def _checksum(path: Path, content: bytes) -> bytes:
    """Return the hash of a cache file's name and content, which stands at the file's start."""
    return hashlib.sha256(path.name.encode() + content).digest()


class _CodegenWithoutEnvironment:
    """Numba's code generator, but for `set_env`, which only machine code needs."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        pass


class _HelperLibrary(JITCodeLibrary):
    """The code of a helper, which is neither optimised nor turned into machine code."""

    @property
    def codegen(self) -> _CodegenWithoutEnvironment:
        return _CodegenWithoutEnvironment(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _KernelLibrary(JITCodeLibrary):
    """The code of a kernel, in which the linked helpers are private to the kernel."""

    def _optimize_final_module(self) -> None:
        # LLVM drops a helper that it has inlined only if that is private.
        linked = (f for f in self._final_module.functions if "qutip_tdoct" in f.name)
        for helper in (helpers := [f for f in linked if f.linkage == binding.Linkage.linkonce_odr]):
            helper.linkage = binding.Linkage.internal
        if not hasattr(self._codegen, "_tm"):
            return super()._optimize_final_module()
        # Unrolling doubles the code. It gains only in a short step, whose helpers are all inlined.
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.loop_interleaving = True, False
        tuning.loop_unrolling = all(b"alwaysinline" in b" ".join(f.attributes) for f in helpers)
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperCompiler(Compiler):
    """A compiler that leaves a helper as unoptimised LLVM code until a kernel links it.

    Numba would build each helper on its own, and then again inside each caller. Python never
    calls our helpers, so the first build can go, which halves the time of the first call.
    """

    library: type = _HelperLibrary

    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        library = self.library(target.codegen(), "qutip_tdoct")
        library.enable_object_caching()
        super().__init__(typing, target, library, *others)


class _KernelCompiler(_HelperCompiler):
    """The compiler of kernels, which builds them into a `_KernelLibrary`."""

    library = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        """Compile with the garbage collector paused, which would take a sixth of the time."""
        with contextlib.ExitStack() as afterwards:
            afterwards.callback(gc.enable if gc.isenabled() else gc.disable)
            gc.disable()
            return super().compile_extra(function)
