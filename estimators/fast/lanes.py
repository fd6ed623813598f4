"""A numba type for 16 numbers that the processor works on side by side.

numba calls the C library's scalar exp and log, and does not vectorise short loops. Those are most of a
refit, so the kernels state their vector arithmetic outright. LLVM maps it to whatever the processor has.
`Lanes` support + - * / with each other and with numbers, and have the precision of the array that they were
loaded from. Apart from `padded_size` and `aligned`, the functions here exist in compiled code only.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from estimators.arrays import Floats

WIDTH = 16
EXP_LIMIT = 700.0
Lanes = Any

_DOUBLES, _SINGLES = (ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), ir.FloatType()))
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")


def padded_size(n: int) -> int:
    """A whole number of vectors, with room for one more after n values."""
    return (n // WIDTH + 2) * WIDTH


def aligned(rows: int, size: int, dtype: Any) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    buffer: Floats = np.zeros(rows * size + WIDTH, dtype)
    start = -buffer.__array_interface__["data"][0] % 64 // buffer.itemsize
    return buffer[start : start + rows * size].reshape(rows, size)


class LanesType(types.Type):
    def __init__(self, dtype: Any, vector: Any) -> None:
        self.dtype = dtype
        self.vector = vector
        super().__init__(name=f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


_LANES = LanesType(types.float64, _DOUBLES)
_BY_DTYPE = {types.float64: _LANES, types.float32: LanesType(types.float32, _SINGLES)}


def _constant(value: float, kind: Any = _DOUBLES) -> Any:
    return ir.Constant(kind, [value] * WIDTH)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    )


def _widen(context: Any, builder: Any, value: Any, kind: Any, target: LanesType) -> Any:
    if kind == target:
        return value
    if isinstance(kind, LanesType):
        return builder.fptrunc(value, target.vector)
    number = context.cast(builder, value, kind, target.dtype)
    first = builder.insert_element(_constant(0.0, target.vector), number, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            lanes = {kind for kind in (left, right) if not isinstance(kind, types.Number)}
            return lanes.pop() if len(lanes) == 1 and lanes <= set(_BY_DTYPE.values()) else None

        return result

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        left, right = (_widen(context, builder, value, kind, signature.return_type) for value, kind in pairs)
        return getattr(builder, instruction)(left, right, flags=_FUSE)

    for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, args[0])
    if hasattr(index_kind, "types"):  # a tuple
        pairs = list(zip(cgutils.unpack_tuple(builder, args[1]), index_kind.types, strict=True))
    else:
        pairs = [(args[1], index_kind)]
    index = [context.cast(builder, value, given, types.intp) for value, given in pairs]
    if getattr(config, "BOUNDSCHECK", False):
        end = [*index[:-1], builder.add(index[-1], index[-1].type(WIDTH - 1))]
        cgutils.get_item_pointer(context, builder, kind, array, end, boundscheck=True)
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(pointer, _BY_DTYPE[kind.dtype].vector.as_pointer())


def _lanes_of(array: Any) -> LanesType | None:
    return _BY_DTYPE.get(array.dtype) if isinstance(array, types.Array) and array.layout == "C" else None


def _load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            _address(context, builder, signature, args), align=4, typ=signature.return_type.vector
        )

    lanes = _lanes_of(array)
    if lanes is None:
        return None
    return lanes(array, index), generate


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _widen(context, builder, args[2], signature.args[2], _BY_DTYPE[array.dtype])
        builder.store(lanes, _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    if _lanes_of(array) is None:
        return None
    return types.none(array, index, value), generate


def _zeros(typing: Any, array: Any) -> Any:
    lanes = _lanes_of(array)
    if lanes is None:
        return None
    return lanes(array), lambda context, builder, signature, args: _constant(0.0, lanes.vector)


def _unary(build: Callable[[Any, Any], Any], to_number: bool = False) -> Any:
    """A number is taken as doubles."""

    def define(typing: Any, value: Any) -> Any:
        lanes = value if isinstance(value, LanesType) else _LANES

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return build(builder, _widen(context, builder, args[0], signature.args[0], lanes))

        return (lanes.dtype if to_number else lanes)(value), generate

    return intrinsic(define)


def _total(builder: Any, x: Any) -> Any:
    size = WIDTH
    while size > 1:
        size //= 2
        halves = (_shuffle(builder, x, list(range(start, start + size))) for start in (0, size))
        x = builder.fadd(*halves)
    return builder.extract_element(x, ir.IntType(32)(0))


def _others(builder: Any, x: Any, size: int = WIDTH) -> Any:
    """Lane k of the first half pairs with lane k of the second, and the pairs are treated likewise."""
    half = list(range(size // 2))
    partners = _shuffle(builder, x, [k + size // 2 for k in half] + half)
    if size == 2:
        return partners
    pairs = builder.fmul(_shuffle(builder, x, half), _shuffle(builder, partners, half))
    return builder.fmul(partners, _shuffle(builder, _others(builder, pairs, size // 2), half + half))


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    value = _constant(coefficients[-1], x.type)
    for coefficient in reversed(coefficients[:-1]):
        value = builder.fadd(builder.fmul(value, x, flags=_FUSE), _constant(coefficient, x.type), flags=_FUSE)
    return value


def _clamp(builder: Any, x: Any) -> Any:
    reach = EXP_LIMIT if x.type == _DOUBLES else 60.0
    for comparison, limit in ((">", _constant(reach, x.type)), ("<", _constant(-reach, x.type))):
        x = builder.select(builder.fcmp_ordered(comparison, x, limit), limit, x)
    return x


def _positive(builder: Any, x: Any) -> Any:
    zero = _constant(0.0, x.type)
    one = _constant(1.0, x.type)
    return builder.select(builder.fcmp_ordered(">", x, zero), one, zero)


def _exp(builder: Any, x: Any) -> Any:
    """exp(x) = 2^k exp(r) with |r| ≤ ln(2)/2, where Taylor's series errs by 1e-14, or by 2e-7 in singles."""
    width = 64
    bits = 52
    bias = 1023
    degree = 11
    ln2 = (_LN2_HIGH, _LN2_LOW)
    if x.type == _SINGLES:
        width = 32
        bits = 23
        bias = 127
        degree = 6
        ln2 = (355 / 512, math.log(2) - 355 / 512)
    x = _clamp(builder, x)
    integers = ir.VectorType(ir.IntType(width), WIDTH)
    rounder = 1.5 * 2.0**bits  # adding it leaves the nearest integer in the low bits
    shifted = _polynomial(builder, x, [rounder, 1 / math.log(2)])
    k = builder.fsub(shifted, _constant(rounder, x.type))
    for part in ln2:
        x = builder.fsub(x, builder.fmul(k, _constant(part, x.type), flags=_FUSE), flags=_FUSE)
    exponent = builder.add(builder.bitcast(shifted, integers), _constant(bias, integers))
    power = builder.bitcast(builder.shl(exponent, _constant(bits, integers)), x.type)
    return builder.fmul(_polynomial(builder, x, [1 / math.factorial(i) for i in range(degree + 1)]), power)


def _log(builder: Any, x: Any) -> Any:
    """log(x) = k ln(2) + 2 atanh((m − 1)/(m + 1)) with x = 2^k m and m within a factor √2 of 1."""
    if x.type == _SINGLES:
        return builder.fptrunc(_log(builder, builder.fpext(x, _DOUBLES)), _SINGLES)
    one = 0x3FF0000000000000
    root_half = 0x3FE6A09E667F3BCD
    two_to_52 = 0x4330000000000000
    bits = builder.add(builder.bitcast(x, _INTEGERS), _constant(one - root_half, _INTEGERS))
    exponent = builder.or_(builder.lshr(bits, _constant(52, _INTEGERS)), _constant(two_to_52, _INTEGERS))
    k = builder.fsub(builder.bitcast(exponent, _DOUBLES), _constant(2.0**52 + 1023))
    fraction = builder.and_(bits, _constant(2**52 - 1, _INTEGERS))
    m = builder.bitcast(builder.add(fraction, _constant(root_half, _INTEGERS)), _DOUBLES)
    s = builder.fdiv(builder.fsub(m, _constant(1.0)), builder.fadd(m, _constant(1.0)))
    series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * i + 1) for i in range(9)])
    whole = builder.fmul(k, _constant(math.log(2)), flags=_FUSE)
    return builder.fadd(whole, builder.fmul(s, series, flags=_FUSE), flags=_FUSE)


load: Callable[[Any, Any], Lanes] = cast(Any, intrinsic(_load))
"""load(array, index): the 16 values from `index` onwards, along the last axis. Bounds are not checked."""
store: Callable[[Any, Any, Lanes], None] = cast(Any, intrinsic(_store))
"""store(array, index, value): the reverse of `load`."""
zeros: Callable[[Any], Lanes] = cast(Any, intrinsic(_zeros))
"""zeros(array): 0 in every lane, in the array's precision."""
splat: Callable[[float], Lanes] = _unary(lambda builder, x: x)
"""The same number in every lane."""
total: Callable[[Lanes], float] = _unary(_total, to_number=True)
"""The sum over the lanes."""
others: Callable[[Lanes], Lanes] = _unary(_others)
"""In each lane, the product of the other lanes."""
positive: Callable[[Lanes], Lanes] = _unary(_positive)
"""1 in the lanes that are above 0, and 0 in the others."""
clamp: Callable[[Lanes], Lanes] = _unary(_clamp)
"""Limit to ±EXP_LIMIT, the range of `exp`."""
exp: Callable[[Lanes], Lanes] = _unary(_exp)
"""exp of the clamped value, so that it neither overflows nor underflows."""
log: Callable[[Lanes], Lanes] = _unary(_log)
"""log, of positive values only."""
