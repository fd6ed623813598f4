"""A numba type for 16 doubles that the processor works on side by side.

numba calls the C library's scalar exp and log, and does not vectorise short loops. Those are most of a
refit, so the kernels state their vector arithmetic outright. LLVM maps it to whatever the processor has.
`Lanes` support + - * / with each other and with numbers. The functions here exist in compiled code only.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
EXP_LIMIT = 700.0
Lanes = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


_LANES = LanesType()


def _constant(value: float, kind: Any = _DOUBLES) -> Any:
    return ir.Constant(kind, [value] * WIDTH)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    )


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    return _shuffle(builder, builder.insert_element(_constant(0.0), number, ir.IntType(32)(0)), [0] * WIDTH)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            numeric = all(isinstance(kind, LanesType | types.Number) for kind in (left, right))
            return _LANES if numeric and _LANES in (left, right) else None

        return result

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = (_widen(context, builder, *pair) for pair in zip(args, signature.args, strict=True))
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
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, array, index), _DOUBLES.as_pointer()
    )


def _is_doubles(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8, typ=_DOUBLES)

    return (_LANES(array, index), generate) if _is_doubles(array) else None


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _widen(context, builder, args[2], signature.args[2])
        builder.store(lanes, _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if _is_doubles(array) else None


def _unary(result: Any, build: Callable[[Any, Any], Any]) -> Any:
    def define(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return build(builder, _widen(context, builder, args[0], signature.args[0]))

        return result(value), generate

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
    value = _constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = builder.fadd(builder.fmul(value, x, flags=_FUSE), _constant(coefficient), flags=_FUSE)
    return value


def _clamp(builder: Any, x: Any) -> Any:
    for comparison, limit in ((">", _constant(EXP_LIMIT)), ("<", _constant(-EXP_LIMIT))):
        x = builder.select(builder.fcmp_ordered(comparison, x, limit), limit, x)
    return x


def _exp(builder: Any, x: Any) -> Any:
    """exp(x) = 2^k exp(r) with |r| ≤ ln(2)/2, where Taylor's series to degree 11 errs by 1e-14."""
    x = _clamp(builder, x)
    shifted = _polynomial(builder, x, [_ROUNDER, 1 / math.log(2)])
    k = builder.fsub(shifted, _constant(_ROUNDER))
    for part in (_LN2_HIGH, _LN2_LOW):
        x = builder.fsub(x, builder.fmul(k, _constant(part), flags=_FUSE), flags=_FUSE)
    exponent = builder.add(builder.bitcast(shifted, _INTEGERS), _constant(1023, _INTEGERS))
    power = builder.bitcast(builder.shl(exponent, _constant(52, _INTEGERS)), _DOUBLES)
    return builder.fmul(_polynomial(builder, x, [1 / math.factorial(i) for i in range(12)]), power)


def _log(builder: Any, x: Any) -> Any:
    """log(x) = k ln(2) + 2 atanh((m − 1)/(m + 1)) with x = 2^k m and m within a factor √2 of 1."""
    one, root_half, two_to_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000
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
splat: Callable[[float], Lanes] = _unary(_LANES, lambda builder, x: x)
"""The same number in every lane."""
total: Callable[[Lanes], float] = _unary(types.float64, _total)
"""The sum over the lanes."""
others: Callable[[Lanes], Lanes] = _unary(_LANES, _others)
"""In each lane, the product of the other lanes."""
positive: Callable[[Lanes], Lanes] = _unary(
    _LANES,
    lambda builder, x: builder.select(
        builder.fcmp_ordered(">", x, _constant(0.0)), _constant(1.0), _constant(0.0)
    ),
)
"""1 in the lanes that are above 0, and 0 in the others."""
clamp: Callable[[Lanes], Lanes] = _unary(_LANES, _clamp)
"""Limit to ±EXP_LIMIT, the range of `exp`."""
exp: Callable[[Lanes], Lanes] = _unary(_LANES, _exp)
"""exp of the clamped value, so that it neither overflows nor underflows."""
log: Callable[[Lanes], Lanes] = _unary(_LANES, _log)
"""log, of positive values only."""
