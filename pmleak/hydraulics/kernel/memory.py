"""How the kernel reaches its data: raw pointers, with no bounds checks or reference counts.

`entry` checks every shape before any of this is used.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmleak.hydraulics.kernel.lanes import (
    DOUBLES,
    WIDTH,
    Lanes,
    inlined,
    lane_of,
    lanes_type,
    primitive,
    spread,
    with_lane,
)

type Pointer = Any

_LANES_POINTER, _DOUBLE_POINTER = types.CPointer(lanes_type), types.CPointer(types.float64)


class Table(NamedTuple):
    """A (time, element) array. A stride, in bytes, is 0 along an axis that broadcasts."""

    address: int
    time_stride: int
    element_stride: int
    size: int


class Block(NamedTuple):
    """The snapshots being solved. Lanes beyond `width` repeat the last one."""

    first: int
    width: int


@primitive(_DOUBLE_POINTER, types.int64)
def _doubles_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, ir.DoubleType().as_pointer())


@primitive(types.CPointer(types.float64), _LANES_POINTER, types.int64)
def each_lane(builder: Any, array: Any, row: Any) -> Any:
    """One row of an array of `Lanes`, as eight separate numbers."""
    return builder.bitcast(builder.gep(array, [row]), ir.DoubleType().as_pointer())


@primitive(lanes_type, types.int64)
def _load_unaligned(builder: Any, address: Any) -> Any:
    return builder.load(builder.inttoptr(address, DOUBLES.as_pointer()), align=8)


@primitive(types.void, types.int64, lanes_type)
def _store_unaligned(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, DOUBLES.as_pointer()), align=8)


def _reader_of(field: Any) -> Any:
    """A function that reads an integer array as the named tuple `group`, every field having this type."""

    @intrinsic
    def read(_: Any, group: Any, array: Any) -> Any:
        result = types.NamedUniTuple(field, len(group.instance_class._fields), group.instance_class)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data = context.make_array(array)(context, builder, values[1]).data
            return builder.load(builder.bitcast(data, context.get_value_type(result).as_pointer()))

        return result(group, array), generate

    return read


as_tables = _reader_of(types.NamedUniTuple(types.int64, len(Table._fields), Table))
as_pointers = _reader_of(_LANES_POINTER)  # From addresses that are multiples of 64


@inlined
def _address(table: Table, element: int, block: Block) -> int:
    return table.address + element * table.element_stride + block.first * table.time_stride


@inlined
def load(table: Table, element: int, block: Block) -> Lanes:
    """An element's values at a block's snapshots."""
    address = _address(table, element, block)
    if table.time_stride == 8 and block.width == WIDTH:
        return _load_unaligned(address)
    value = spread(_doubles_at(address)[0])
    if table.time_stride != 0:
        for lane in range(1, WIDTH):
            value = with_lane(
                value, lane, _doubles_at(address + min(lane, block.width - 1) * table.time_stride)[0]
            )
    return value


@inlined
def store(table: Table, element: int, block: Block, value: Lanes) -> None:
    """Write an element's values, in a table whose snapshots are adjacent in memory."""
    address = _address(table, element, block)
    if block.width == WIDTH:
        _store_unaligned(address, value)
    else:
        for lane in range(WIDTH - 1):
            if lane < block.width:
                _doubles_at(address)[lane] = lane_of(value, lane)


@inlined
def accumulate(table: Table, element: int, block: Block, value: Lanes) -> None:
    """Add to an element's values, summing over snapshots if they share one."""
    if table.time_stride != 0:
        store(table, element, block, load(table, element, block) + value)
        return
    total = 0.0
    for lane in range(WIDTH):
        total += lane_of(value, lane) if lane < block.width else 0.0
    _doubles_at(_address(table, element, block))[0] += total


def pack(arrays: tuple[Any, ...], dtype: type) -> np.ndarray:
    """Join arrays into one, so that a whole network is two inputs of an Op. `unpack` reverses this."""
    parts = [np.r_[np.size(array), np.ravel(array)] for array in arrays]
    offsets = len(parts) + 1 + np.cumsum([0, *map(len, parts[:-1])])
    return np.concatenate([offsets, *parts]).astype(dtype)


@intrinsic
def unpack(_: Any, group: Any, packed: Any) -> Any:
    """A named tuple of the class `group`, with a pointer to each array in `packed`."""
    fields = len(group.instance_class._fields)
    result = types.NamedUniTuple(types.CPointer(packed.dtype), fields, group.instance_class)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(packed)(context, builder, values[1]).data
        offsets = (builder.load(builder.gep(data, [ir.IntType(64)(i)])) for i in range(fields))
        pointers = [
            builder.gep(data, [context.cast(builder, at, packed.dtype, types.int64)]) for at in offsets
        ]
        return context.make_tuple(builder, result, pointers)

    return result(group, packed), generate


@inlined
def count(array: Pointer) -> Any:
    """The length of an unpacked array, which `pack` put just before it."""
    return np.int64(array[-1])
