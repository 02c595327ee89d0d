"""A named set of arrays that kernels take as one argument, and can grow.

A named tuple of thirty arrays takes longer to pass from Python than a small system takes to step,
and cannot grow inside a kernel. A Heap is one pointer to a table of (address, length). Its arrays
live in `malloc` memory, so a big one grows in place, without a second copy.

Growing may move an array: on either side, read `heap.name` again after anything that can grow it.
"""

import ctypes
import mmap
import weakref
from typing import Any, ClassVar

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np.arrayobj import populate_array

from polyhoop_mpi._compile.native import call_c

_LONG = ir.IntType(64)
_HUGE_ARRAY = 4 << 20  # bytes
_libc = ctypes.CDLL(None)
_libc.realloc.argtypes, _libc.realloc.restype = [ctypes.c_void_p, ctypes.c_size_t], ctypes.c_void_p
_libc.free.argtypes, _libc.free.restype = [ctypes.c_void_p], None


def _prefer_huge_pages(address: int, size: int) -> None:
    """As NumPy does for its own large arrays: it saves page faults and misses of the TLB."""
    if size >= _HUGE_ARRAY and hasattr(mmap, "MADV_HUGEPAGE"):
        lead = address % mmap.PAGESIZE
        _libc.madvise(
            ctypes.c_void_p(address - lead), ctypes.c_size_t(size + lead), mmap.MADV_HUGEPAGE
        )


class Column:
    """Declares an array of a Heap; with `single`, one record, which starts as zeros."""

    def __init__(self, dtype: Any, single: bool = False) -> None:
        self.dtype, self.single = np.dtype(dtype), single
        self.index = -1

    def __get__(self, heap: "Heap", owner: type) -> Any:
        address, length = heap.table[self.index].tolist()
        extent, view = heap.views[self.index]
        if extent != (address, length):
            memory = (ctypes.c_char * (length * self.dtype.itemsize)).from_address(address)
            view = np.frombuffer(memory, self.dtype)
            view = view[0] if self.single else view
            heap.views[self.index] = (address, length), view
        return view


_COLUMNS: dict[str, dict[str, Column]] = {}


class HeapType(types.Type):
    def column(self, name: str) -> Column:
        return _COLUMNS[self.name][name]


def _free(table: np.ndarray) -> None:
    for address in table[:, 0].tolist():
        _libc.free(address)


class Heap:
    _numba_type_: ClassVar[HeapType]

    def __init_subclass__(cls) -> None:
        columns = {name: value for name, value in vars(cls).items() if isinstance(value, Column)}
        for index, column in enumerate(columns.values()):
            column.index = index
        _COLUMNS[cls.__name__] = columns
        cls._numba_type_ = HeapType(cls.__name__)

    def __init__(self) -> None:
        columns = _COLUMNS[self._numba_type_.name]
        self.table = np.zeros((len(columns), 2), np.int64)
        self.address = self.table.ctypes.data
        self.views: list[tuple[Any, Any]] = [(None, None)] * len(columns)
        # Not at exit: a thread may still be at work.
        weakref.finalize(self, _free, self.table).atexit = False
        for name, column in columns.items():
            self.resize(name, int(column.single))
            ctypes.memset(int(self.table[column.index, 0]), 0, column.dtype.itemsize)

    def resize(self, name: str, length: int) -> None:
        """Keep what fits. What is added is not initialised, and takes no memory until written."""
        column = self._numba_type_.column(name)
        old = int(self.table[column.index, 0])
        if not (address := _libc.realloc(old, max(int(length), 1) * column.dtype.itemsize)):
            raise MemoryError
        self.table[column.index] = address, length
        _prefer_huge_pages(address, int(length) * column.dtype.itemsize)

    def swap(self, name: str, other: str) -> None:
        """Exchange two arrays of one type, without copying."""
        rows = [self._numba_type_.column(each).index for each in (name, other)]
        self.table[rows] = self.table[rows[::-1]]

    def assign(self, name: str, values: Any) -> None:
        self.resize(name, len(values))
        getattr(self, name)[:] = values


@register_model(HeapType)
class _HeapModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: HeapType) -> None:
        super().__init__(manager, kind, _LONG.as_pointer())


@unbox(HeapType)
def _unbox(kind: HeapType, heap: Any, call: Any) -> Any:
    number = call.pyapi.object_getattr_string(heap, "address")
    address = call.pyapi.long_as_voidptr(number)
    call.pyapi.decref(number)
    return NativeValue(call.builder.bitcast(address, _LONG.as_pointer()))


def _type_of(column: Column) -> Any:
    item = from_dtype(column.dtype)
    return item if column.single else types.Array(item, 1, "C")


@infer_getattr
class _Attributes(AttributeTemplate):
    key = HeapType

    def generic_resolve(self, kind: HeapType, name: str) -> Any:
        return _type_of(kind.column(name))


def _entry(builder: Any, table: Any, column: Column) -> list[Any]:
    return [builder.gep(table, [_LONG(2 * column.index + part)]) for part in (0, 1)]


@lower_getattr_generic(HeapType)
def _get(context: Any, builder: Any, kind: HeapType, table: Any, name: str) -> Any:
    column = kind.column(name)
    address, length = map(builder.load, _entry(builder, table, column))
    if column.single:
        return builder.inttoptr(address, context.get_value_type(_type_of(column)))
    array = context.make_array(_type_of(column))(context, builder)
    size = _LONG(column.dtype.itemsize)
    data = builder.inttoptr(address, array.data.type)
    populate_array(array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None)
    return array._getvalue()


@intrinsic(prefer_literal=True)
def reserve(typing: Any, heap: Any, name: Any, needed: Any) -> Any:
    """In a kernel: make an array at least this long. Only one thread may be at work."""
    column = heap.column(name.literal_value)

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> None:
        address, length = _entry(builder, values[0], column)
        with cgutils.if_unlikely(
            builder, builder.icmp_signed(">", values[2], builder.load(length))
        ):
            ample = builder.add(values[2], builder.lshr(values[2], _LONG(1)))
            old = builder.inttoptr(builder.load(address), cgutils.voidptr_t)
            size = builder.mul(ample, _LONG(column.dtype.itemsize))
            new = call_c(builder, "realloc", cgutils.voidptr_t, old, size)
            cgutils.guard_memory_error(context, builder, new, "out of memory")
            builder.store(builder.ptrtoint(new, _LONG), address)
            builder.store(ample, length)

    return types.void(heap, name, types.int64), generate
