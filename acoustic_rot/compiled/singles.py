"""Sixteen numbers of single precision that compiled code keeps in registers.

Unlike `lanes`, they have only what a small matrix product needs. Arrays are flat and contiguous,
and no index is checked.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from acoustic_rot.compiled.jit import intrinsic

WIDTH = 16
# It exists in compiled code only; the name is for annotations.
Singles: TypeAlias = Any

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _SinglesType(types.Type):
    pass


_singles = _SinglesType("Singles")
register_model(_SinglesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [at]), _VECTOR.as_pointer())


@intrinsic
def full(context: Any, number: Any) -> Any:
    return _singles(types.float32), lambda _, builder, signature, args: _repeated(builder, *args)


@intrinsic
def load(context: Any, array: Any, at: Any) -> Any:
    """`array[at : at + WIDTH]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return _singles(array, types.intp), generate


@intrinsic
def plus_product(context: Any, total: Any, factor: Any, values: Any) -> Any:
    """`total + factor * values`, for a plain factor."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(_repeated(builder, args[1]), args[2], flags=["contract"])
        return builder.fadd(args[0], product, flags=["contract"])

    return _singles(_singles, types.float32, _singles), generate


@intrinsic
def add_if_positive(context: Any, array: Any, at: Any, values: Any) -> Any:
    """`array[at : at + WIDTH] += maximum(values, 0)`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, zeros = _address(context, builder, array, *args[:2]), _VECTOR(None)
        kept = builder.select(builder.fcmp_ordered(">", args[2], zeros), args[2], zeros)
        builder.store(builder.fadd(builder.load(address, align=4), kept), address, align=4)

    return types.void(array, types.intp, _singles), generate
