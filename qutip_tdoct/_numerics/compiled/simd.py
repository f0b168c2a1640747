"""SIMD arithmetic on *packs* of four complex numbers, for compiled code.

A pack is an LLVM vector of eight doubles, ``(re0, im0, ..., re3, im3)``. Each complex number in
it is a *lane*, and each double a *part*. The operators ``+ - *`` act part by part,
and the compiler fuses a product with a sum. `times` and `times_conj` are complex products.

Compilers vectorise interleaved complex arithmetic poorly, so the hot loops are written with
these few operations. LLVM lowers them to whatever the processor has: one AVX-512 register, two
AVX ones, or four of SSE or NEON.

Each operation is written as a function that emits LLVM code. Callers leave out its first
argument, `builder`: they write ``load(array, index)``.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..._utils import LANES

_WIDTH = 2 * LANES
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)
_INT = ir.IntType(32)
_FUSE = ("contract",)


def has_avx512() -> bool:
    """Return whether a pack fits one of this processor's registers."""
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell on every platform.
        return False


class _PackType(types.Type):
    """Numba's type of a pack."""

    def __init__(self) -> None:
        super().__init__(name="Pack")


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    """Tells Numba that a pack is represented by an LLVM vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_PACK = _PackType()
Pack: TypeAlias = Any  # For annotations: it exists in compiled code alone.


def _instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that turns ``emit(builder, *values)`` into a function for compiled code.

    That function takes one to three values, and has the Numba type `result`. An array argument
    reaches `emit` as the pointer to its data.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, args, strict=True)
            ]
            out = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else out

        def typed(*kinds: Any) -> Any:
            return result(*map(types.unliteral, kinds)), generate

        # Numba reads the number of arguments from the signature.
        by_count: list[Any] = [
            lambda _, a: typed(a),
            lambda _, a, b: typed(a, b),
            lambda _, a, b, c: typed(a, b, c),
        ]
        return intrinsic(by_count[emit.__code__.co_argcount - 2])

    return decorate


def _shuffle(builder: Any, a: Any, b: Any, pick: Callable[..., int]) -> Any:
    """Emit the pack whose part i is part ``pick(i)`` of `a` and `b` laid end to end."""
    order = ir.Constant(ir.VectorType(_INT, _WIDTH), [pick(i) for i in range(_WIDTH)])
    return builder.shuffle_vector(a, b, order)


def _address(builder: Any, data: Any, index: Any, kind: Any = _VECTOR) -> Any:
    """Emit the pointer to ``data[index]``, cast to point to a `kind`."""
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name`."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@_instruction(_PACK)
def load(builder: Any, data: Any, index: Any) -> Any:
    """Return the eight doubles from ``data[index]`` on: four complex entries, or eight real."""
    return builder.load(_address(builder, data, index), align=8)


@_instruction(_PACK)
def spread(builder: Any, data: Any, index: Any) -> Any:
    """Return four real entries from ``data[index]`` on, each in both parts of its lane."""
    half = ir.VectorType(ir.DoubleType(), LANES)
    values = builder.load(_address(builder, data, index, half), align=8)
    return _shuffle(builder, values, values, lambda i: i // 2)


@_instruction(_PACK)
def gather(builder: Any, data: Any, places: Any, index: Any) -> Any:
    """Return the complex entries ``data[places[index : index + 4]]``. `places` is unsigned."""
    one = ir.VectorType(ir.DoubleType(), 2)
    pack = ir.Constant(_VECTOR, None)
    for lane in range(LANES):
        place = builder.load(builder.gep(places, [builder.add(index, index.type(lane))]))
        value = builder.load(_address(builder, data, builder.zext(place, index.type), one), align=8)
        wide = _shuffle(builder, value, value, lambda i: i % 2)
        pack = _shuffle(builder, pack, wide, lambda i, lane=lane: i + _WIDTH * (i // 2 == lane))
    return pack


@_instruction(types.void)
def store(builder: Any, data: Any, index: Any, pack: Any) -> None:
    """Write a pack to a contiguous array, from ``data[index]`` on."""
    builder.store(pack, _address(builder, data, index), align=8)


@_instruction(types.void)
def prefetch(builder: Any, data: Any, index: Any) -> None:
    """Start to bring the cache line of ``data[index]`` into the second-level cache."""
    line = _address(builder, data, index, ir.IntType(8))
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _INT(0), _INT(2), _INT(1))


@_instruction(_PACK)
def pair(builder: Any, real: Any, imag: Any) -> Any:
    """Return the pack with ``real + 1j * imag`` in each lane."""
    pack = builder.insert_element(ir.Constant(_VECTOR, None), real, _INT(0))
    pack = builder.insert_element(pack, imag, _INT(1))
    return _shuffle(builder, pack, pack, lambda i: i % 2)


def _define_operator(symbol: Any, instruction: str) -> None:
    """Let a Python operator act on two packs, part by part."""
    type_callable(symbol)(lambda _: lambda a, b: _PACK if a == b == _PACK else None)
    lower_builtin(symbol, _PackType, _PackType)(
        lambda _, builder, __, packs: getattr(builder, instruction)(*packs, flags=_FUSE)
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


@_instruction(_PACK)
def splat(builder: Any, value: Any) -> Any:
    """Return the pack with one real number in all eight parts."""
    pack = builder.insert_element(ir.Constant(_VECTOR, None), value, _INT(0))
    return _shuffle(builder, pack, pack, lambda i: 0)


def _exchange(bit: int) -> Any:
    """Return an operation on two packs that transposes 2 x 2 blocks of `bit` parts each."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        first = _shuffle(builder, a, b, lambda i: (i ^ bit) + _WIDTH if i & bit else i)
        second = _shuffle(builder, a, b, lambda i: i + _WIDTH if i & bit else i ^ bit)
        return cgutils.pack_array(builder, [first, second])

    return _instruction(types.UniTuple(_PACK, 2))(emit)


# These take ``(a0, a1, ...), (b0, b1, ...)`` to ``(a0, b0, ...), (a1, b1, ...)``, where the entries
# are single parts for the first, and whole complex numbers for the second.
exchange_parts, exchange_lanes = _exchange(1), _exchange(2)


@_instruction(_PACK)
def rint(builder: Any, a: Any) -> Any:
    """Round each part to the nearest integer."""
    return _call(builder, f"llvm.rint.v{_WIDTH}f64", _VECTOR, a)


@_instruction(_PACK)
def swap(builder: Any, a: Any) -> Any:
    """Exchange the real and the imaginary part in each lane."""
    return _shuffle(builder, a, a, lambda i: i ^ 1)


def _interleave(builder: Any, real: Any, imag: Any) -> Any:
    """Emit the pack with the real parts of `real` and the imaginary parts of `imag`."""
    return _shuffle(builder, real, imag, lambda i: i + _WIDTH * (i % 2))


@_instruction(_PACK)
def blend(builder: Any, a: Any, b: Any) -> Any:
    """Return the pack with the real parts of `a` and the imaginary parts of `b`."""
    return _interleave(builder, a, b)


def _products(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """Emit ``a * b.real - swap(a) * b.imag``, and the same with a plus."""
    real = _shuffle(builder, b, b, lambda i: i & ~1)
    imag = _shuffle(builder, b, b, lambda i: i | 1)
    straight = builder.fmul(a, real, flags=_FUSE)
    crossed = builder.fmul(_shuffle(builder, a, a, lambda i: i ^ 1), imag, flags=_FUSE)
    return (
        builder.fsub(straight, crossed, flags=_FUSE),
        builder.fadd(straight, crossed, flags=_FUSE),
    )


@_instruction(_PACK)
def times(builder: Any, a: Any, b: Any) -> Any:
    """Return the complex product ``a * b``."""
    minus, plus = _products(builder, a, b)
    return _interleave(builder, minus, plus)


@_instruction(_PACK)
def times_conj(builder: Any, a: Any, b: Any) -> Any:
    """Return the complex product ``a * conj(b)``."""
    minus, plus = _products(builder, a, b)
    return _interleave(builder, plus, minus)


@_instruction(types.complex128)
def total(builder: Any, a: Any) -> Any:
    """Return the sum of the four complex numbers in a pack."""
    a = builder.fadd(a, _shuffle(builder, a, a, lambda i: i ^ 4))
    a = builder.fadd(a, _shuffle(builder, a, a, lambda i: i ^ 2))
    parts = [builder.extract_element(a, _INT(i)) for i in range(2)]
    return cgutils.make_anonymous_struct(builder, parts)
