"""Teaches numba the `vectors`, as LLVM's own, which it fits to whatever registers the processor has."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable

from xda.support.vectors import WIDTH, load, padded, store, workspace

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Vector(types.Type):
    pass


_VECTOR = _Vector("xda.vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _LLVM_VECTOR)


def _holds_vectors(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    first = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [first], inbounds=True), _LLVM_VECTOR.as_pointer())


@type_callable(load)
def _type_load(context: Any) -> Any:
    return lambda array, first: _VECTOR if _holds_vectors(array) else None


@lower_builtin(load, types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


@type_callable(store)
def _type_store(context: Any) -> Any:
    return lambda array, first, vector: types.none if _holds_vectors(array) else None


@lower_builtin(store, types.Array, types.Integer, _Vector)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _LLVM_VECTOR:
        return value
    vector = ir.Constant(_LLVM_VECTOR, ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _define(operation: Any, instruction: str) -> None:
    operands = [(_VECTOR, _VECTOR), (_VECTOR, types.float64), (types.float64, _VECTOR)]

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_as_vector(builder, value) for value in arguments))

    type_callable(operation)(lambda context: lambda left, right: _VECTOR if (left, right) in operands else None)
    for pair in operands:
        lower_builtin(operation, *pair)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
register_jitable(padded)
register_jitable(workspace)
