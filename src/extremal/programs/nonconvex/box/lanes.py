"""A value of 32 single-precision numbers that kernels keep in vector registers.

Numba leaves loops this short as scalar code, several times slower. LLVM fits these operations to any processor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 32
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FLAGS = ("contract", "reassoc", "nsz")


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    matrix = context.make_array(kind)(context, builder, array)
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, matrix, [row, column]), _VECTOR.as_pointer()
    )


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _zeros(_: Any) -> Any:
    """Lanes that are all zero."""
    return _LANES(), lambda *_: ir.Constant(_VECTOR, None)


def _load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + WIDTH]."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, matrix, *args), align=4)

    return _LANES(matrix, types.intp, types.intp), build


def _store(_: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    """matrix[row, column : column + WIDTH] = lanes."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.store(args[3], _address(context, builder, matrix, *args[:3]), align=4)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, _LANES), build


def _add_scaled(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor * lanes."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), args[1], ir.IntType(32)(0))
        product = builder.fmul(_shuffle(builder, first, [0] * WIDTH), args[2], flags=_FLAGS)
        return builder.fadd(args[0], product, flags=_FLAGS)

    return _LANES(_LANES, types.float32, _LANES), build


def _dot(_: Any, left: Any, right: Any) -> Any:
    """The sum of left * right."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        terms, count = builder.fmul(*args, flags=_FLAGS), WIDTH
        while count := count // 2:
            halves = [_shuffle(builder, terms, list(range(start, start + count))) for start in (0, count)]
            terms = builder.fadd(*halves, flags=_FLAGS)
        return builder.extract_element(terms, ir.IntType(32)(0))

    return types.float32(_LANES, _LANES), build


zeros, load, store, add_scaled, dot = map(intrinsic, (_zeros, _load, _store, _add_scaled, _dot))
