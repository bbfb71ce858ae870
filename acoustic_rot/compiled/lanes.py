"""`Lanes`: eight numbers that compiled code treats as one.

A solver written with lanes reads like scalar code and solves eight problems at once. LLVM maps a
lane value to whatever the processor has: one AVX-512 register, two of AVX2 or four of NEON.

Lanes support arithmetic, `abs` and comparisons, also with plain numbers. A comparison gives a
mask, which supports `&`, `|` and `~`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numba.np.arrayobj import populate_array

from acoustic_rot.compiled.jit import OPTIONS, inline, intrinsic
from acoustic_rot.util.arrays import Floats

WIDTH = 8

# These exist in compiled code only; the names are for annotations.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
LaneArray: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)


class _LanesType(types.Type):
    pass


class _MaskType(types.Type):
    pass


_lanes, _mask = _LanesType("Lanes"), _MaskType("Mask")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLAGS))


def lane_buffer(*shape: int) -> Floats:
    """Zeros of shape (*shape, WIDTH), aligned so that no lane value straddles a cache line."""
    return lane_buffers([shape])[0]


def lane_buffers(shapes: Sequence[tuple[int, ...]]) -> list[Floats]:
    """A `lane_buffer` of each shape, from one allocation."""
    sizes = [math.prod(shape) * WIDTH for shape in shapes]
    spare = np.zeros(sum(sizes) + WIDTH)
    starts = accumulate(sizes, initial=-spare.ctypes.data // spare.itemsize % WIDTH)
    return [
        spare[start:end].reshape(*shape, WIDTH)
        for shape, (start, end) in zip(shapes, pairwise(starts), strict=True)
    ]


@intrinsic
def as_lanes(context: Any, array: Any) -> Any:
    """View a contiguous array of shape (..., WIDTH) as lanes. The caller keeps it alive."""
    if array.layout != "C" or array.dtype != types.float64:
        return None
    viewed = types.Array(_lanes, array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        view = context.make_array(viewed)(context, builder)
        populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=8 * WIDTH,
            meminfo=None,
        )
        return view._getvalue()

    return viewed(array), generate


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Repeat a plain number in every lane; leave lanes and masks as they are."""
    if kind in (_lanes, _mask):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _operation(result: Any, emit: Callable[..., Any], *kinds: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = zip(args, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *operand) for operand in operands))

    return result(*kinds), generate


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        full_name = f"llvm.{name}.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [x])

    return emit


@intrinsic
def full(context: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _operation(_lanes, lambda builder, x: x, number)


@intrinsic
def where(context: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes of the mask and `other` in the rest."""
    return _operation(_lanes, lambda builder, *args: builder.select(*args), mask, chosen, other)


@intrinsic
def sqrt(context: Any, x: Any) -> Any:
    return _operation(_lanes, _llvm("sqrt"), x)


@intrinsic
def any_lane(context: Any, mask: Any) -> Any:
    def emit(builder: Any, flags: Any) -> Any:
        return cgutils.is_not_null(builder, builder.bitcast(flags, ir.IntType(WIDTH)))

    return _operation(types.boolean, emit, mask)


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    """Combine each lane with one half as far away, until all hold the same."""

    def emit(builder: Any, x: Any) -> Any:
        for reach in (4, 2, 1):
            partners = ir.VectorType(ir.IntType(32), WIDTH)([k ^ reach for k in range(WIDTH)])
            x = combine(builder, x, builder.shuffle_vector(x, x, partners))
        return builder.extract_element(x, ir.IntType(32)(0))

    return emit


@intrinsic
def lane_sum(context: Any, x: Any) -> Any:
    return _operation(types.float64, _fold(lambda builder, x, y: builder.fadd(x, y)), x)


@intrinsic
def lane_max(context: Any, x: Any) -> Any:
    def greater(builder: Any, x: Any, y: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", x, y), x, y)

    return _operation(types.float64, _fold(greater), x)


@inline
def maximum(x: Lanes, y: Lanes) -> Lanes:
    """The greater in each lane; `y` where either is NaN."""
    return where(x > y, x, y)


@inline
def minimum(x: Lanes, y: Lanes) -> Lanes:
    """The lesser in each lane; `y` where either is NaN."""
    return where(x < y, x, y)


def _define_unary(function: Any, kind: Any, emit: Callable[..., Any]) -> None:
    apply = intrinsic(lambda context, x: _operation(kind, emit, x))
    overload(function, jit_options=OPTIONS | {"forceinline": True})(
        lambda x: (lambda x: apply(x)) if x == kind else None
    )


def _define_binary(function: Any, operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    apply = intrinsic(lambda context, x, y: _operation(result, emit, x, y))
    overload(function, jit_options=OPTIONS | {"forceinline": True})(
        lambda x, y: (lambda x, y: apply(x, y)) if operand in (x, y) else None
    )


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, x, y: getattr(builder, name)(x, y, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.fcmp_ordered(symbol, x, y)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define_binary(
            getattr(operator, _prefix + _name), _lanes, _lanes, _arithmetic(_instruction)
        )
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define_binary(getattr(operator, _name), _lanes, _mask, _comparison(_symbol))
_define_binary(operator.and_, _mask, _mask, lambda builder, x, y: builder.and_(x, y))
_define_binary(operator.or_, _mask, _mask, lambda builder, x, y: builder.or_(x, y))
_define_unary(operator.invert, _mask, lambda builder, x: builder.not_(x))
_define_unary(operator.neg, _lanes, lambda builder, x: builder.fneg(x))
_define_unary(abs, _lanes, _llvm("fabs"))
