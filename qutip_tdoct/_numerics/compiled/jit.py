"""The decorators that compile functions with Numba, and a few low-level helpers.

- `kernel` marks a function that Python calls. It is cached on disk, and releases the GIL.
- `inlined` and `subroutine` mark functions that only compiled code calls.
- `operation` declares a function that each class of NamedTuple `implements` in its own way.
  This is how one sweep serves all backends, with the choice made at compile time.

Compiled code runs without Numba's runtime, so it cannot allocate arrays, and it checks no
bounds. Indices are often made unsigned, which spares Numba's test for a negative index. Squares
are written as products, since each kind of ``**`` takes half a second to compile.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    overload,
    register_model,
    typeof_impl,
    unbox,
)

from ..._utils import Array
from . import numba_private

F = TypeVar("F", bound=Callable[..., Any])
K = TypeVar("K", bound=type)

# No fast-math flag assumes finite numbers, because an overflow has to reach J, where it is
# detected.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}


def inlined(function: F) -> F:
    """Compile a helper into each of its callers."""
    return numba_private.compile_helper(function, {**_OPTIONS, "forceinline": True})


def subroutine(function: F) -> F:
    """Compile a helper that is too large to repeat in each caller."""
    return numba_private.compile_helper(function, _OPTIONS)


def kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk if possible."""
    # Numba checks only the function's own file for edits. The digest in the
    # name makes the cache follow the helpers too.
    function.__qualname__ += "_" + _source_digest()
    return numba_private.compile_kernel(function, {**_OPTIONS, "nogil": True})


def require_compiler() -> None:
    """Raise RuntimeError if the user has switched Numba's compiler off."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "qutip_tdoct propagates in compiled code, so NUMBA_DISABLE_JIT must be 0 or unset, but "
            f"it is {numba.config.DISABLE_JIT}. Unset it before Python starts."
        )


@functools.cache
def _source_digest() -> str:
    """Return a short hash of all files that hold compiled code."""
    root = Path(__file__).parents[2]
    files = sorted(
        [*root.glob("_numerics/compiled/*.py"), *root.glob("_propagation/kernels/**/*.py")]
    )
    return hashlib.sha256(b"".join(f.read_bytes() for f in files)).hexdigest()[:8]


def operation(declaration: F) -> F:
    """Declare a function whose implementation depends on the class of its first argument.

    That argument is a NamedTuple, and the choice is made at compile time. The declaration's own
    body is the default, for classes that register no other with `implements`.
    """
    choices: dict[type, Callable[..., Any]] = {}

    def choose(first: Any, *_: Any) -> Callable[..., Any]:
        return choices.get(first.instance_class, declaration)

    options = {**_OPTIONS, **numba_private.helper_options(), "forceinline": True}
    overload(declaration, options, strict=False)(choose)
    declaration.choices = choices  # type: ignore[attr-defined]
    return declaration


def implements(declaration: Any, kind: type) -> Callable[[F], F]:
    """Return a decorator that registers the version of an `operation` for the class `kind`."""

    def register(function: F) -> F:
        declaration.choices[kind] = function
        return function

    return register


class _Reference(numba.types.Type):
    """Numba's type of a pointer to a NamedTuple, whose own type is `plain`."""

    def __init__(self, plain: Any) -> None:
        self.plain, self.instance_class = plain, plain.instance_class
        super().__init__(f"Reference({plain})")

    @property
    def key(self) -> Any:
        return self.plain


def by_reference(kind: K) -> K:
    """Let compiled code pass a class of NamedTuple as one pointer, and only read its fields.

    Numba would pass each number in each of its arrays' descriptors, which makes hundreds of
    arguments for every call of a helper, and takes most of the time of compiling.
    """
    as_tuple = typeof_impl.dispatch(tuple)
    typeof_impl.register(kind, lambda value, context: _Reference(as_tuple(value, context)))
    return kind


@register_model(_Reference)
def _model(manager: Any, kind: _Reference) -> Any:
    return models.PrimitiveModel(manager, kind, manager[kind.plain].get_value_type().as_pointer())


@unbox(_Reference)
def _unbox(kind: _Reference, value: Any, c: Any) -> Any:
    """Put the tuple on the stack of the call from Python, and return its address."""
    native = c.unbox(kind.plain, value)

    def cleanup() -> None:
        if native.cleanup:
            native.cleanup()
        if c.context.enable_nrt:
            c.context.nrt.decref(c.builder, kind.plain, native.value)

    return NativeValue(cgutils.alloca_once_value(c.builder, native.value), native.is_error, cleanup)


@infer_getattr
class _Fields(numba_private.AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return dict(zip(kind.plain.fields, kind.plain, strict=True)).get(name)


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    """Load a field. It never changes, so the load may be moved out of any loop."""
    index = kind.plain.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    if context.enable_nrt:
        context.nrt.incref(builder, kind.plain[index], value)
    return value


@inlined
def row_of(table: Array, n: int) -> Any:
    """Return the index of row `n` in a table that has a single row if it is constant in time."""
    return np.uintp(min(n, table.shape[0] - 1))


@intrinsic
def tail(_: Any, array: Any, start: Any) -> Any:
    """Return ``array[start:]`` for a contiguous vector, with none of a slice's checks."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        view.meminfo = view.meminfo.type(None)  # The view owns no memory, even with the runtime.
        view.data = builder.gep(view.data, [args[1]])
        view.nitems = builder.sub(view.nitems, args[1])
        view.shape = builder.insert_value(view.shape, view.nitems, 0)
        return view._getvalue()

    return array(array, numba.intp), generate


# In a two-level sweep each step waits for the one before, so the time goes with the longest
# chain of dependent operations. `fused` and `rarely` keep work off that chain.


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c`` as one operation, which the compiler does not regroup with others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type] * 3)
        function = builder.module.declare_intrinsic("llvm.fmuladd", [args[0].type], kind)
        return builder.call(function, args)

    return numba.float64(numba.float64, numba.float64, numba.float64), generate


@intrinsic
def rarely(_: Any, condition: Any) -> Any:
    """Return `condition`, and have it compiled as a branch that is seldom taken."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type] * 2)
        function = builder.module.declare_intrinsic("llvm.expect", [args[0].type], kind)
        return builder.call(function, [args[0], args[0].type(0)])

    return numba.boolean(numba.boolean), generate
