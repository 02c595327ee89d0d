"""Named arrays and numbers, in parts, that kernels take as one argument and can grow.

A named tuple of so many arrays takes longer to pass from Python than a small system takes to step,
and cannot grow inside a kernel. A Heap is one pointer to a table of numbers, addresses and lengths.
Its arrays live in `malloc` memory, so a big one grows in place, without a second copy.

Growing may move an array: on either side, read `part.name` again after anything that can grow it.
"""

import ctypes
import hashlib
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
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np.arrayobj import populate_array

from polyhoop_mpi._compile.native import call_c

_LONG = ir.IntType(64)
_HUGE_ARRAY = 4 << 20  # bytes
_LINE = 64  # bytes; a vector that straddles two cache lines takes twice as long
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


class _Member:
    words = 1  # of the table
    index = 0  # of its first word within its owner's
    kind: Any  # its Numba type


class Number(_Member):
    """Declares an int64 or a float64 of a Part. It starts at 0."""

    def __init__(self, dtype: str = "i8") -> None:
        self.dtype = np.dtype(dtype)
        self.kind = from_dtype(self.dtype)

    def __get__(self, part: "Part", owner: type) -> Any:
        return part._words[self.dtype.kind].item(self.index)

    def __set__(self, part: "Part", value: Any) -> None:
        part._words[self.dtype.kind][self.index] = value


class Array(_Member):
    """Declares an array of a Part. It starts empty."""

    words = 3  # where it starts, on a cache line; its length; and where its memory starts

    def __init__(self, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)
        self.kind = types.Array(from_dtype(self.dtype), 1, "C")

    def __get__(self, part: "Part", owner: type) -> Any:
        extent = part._words["i"][self.index : self.index + 2].tolist()
        known, view = part._views.get(self.index, (None, None))
        if known != extent:
            memory = (ctypes.c_char * (extent[1] * self.dtype.itemsize)).from_address(extent[0])
            part._views[self.index] = _, view = extent, np.frombuffer(memory, self.dtype)
        return view


class Has(_Member):
    """Declares a part of a Heap."""

    def __init__(self, part: type["Part"]) -> None:
        self.part, self.words, self.kind = part, part._size, part._numba_type_

    def __get__(self, heap: "Heap", owner: type) -> Any:
        return heap._parts[self.index]


_MEMBERS: dict[str, dict[str, Any]] = {}


class TableType(types.Type):
    """Its name covers the whole layout, so that cached code never meets another."""

    def member(self, name: str) -> Any:
        return _MEMBERS[self.name][name]


class _Table:
    __slots__ = ()
    _numba_type_: ClassVar[TableType]
    _size: ClassVar[int]

    def __init_subclass__(cls) -> None:
        members = {name: value for name, value in vars(cls).items() if isinstance(value, _Member)}
        cls._size = 0
        for member in members.values():
            member.index, cls._size = cls._size, cls._size + member.words
        layout = repr([(name, str(member.kind)) for name, member in members.items()])
        name = f"{cls.__name__}{hashlib.sha256(layout.encode()).hexdigest()[:12]}"
        _MEMBERS[name], cls._numba_type_ = members, TableType(name)


class Part(_Table):
    """The numbers and arrays that one piece of code owns."""

    def __init__(self, words: np.ndarray) -> None:
        self._words = {"i": words, "f": words.view(np.float64)}
        self._views: dict[int, tuple[Any, Any]] = {}
        self.address = words.ctypes.data

    def resize(self, name: str, length: int) -> None:
        """Keep what fits. What is added is not initialised, and takes no memory until written."""
        array, words = self._numba_type_.member(name), self._words["i"]
        size = int(length) * array.dtype.itemsize
        start, former, memory = words[array.index : array.index + 3].tolist()
        if not (moved := _libc.realloc(memory, size + _LINE)):
            raise MemoryError
        address = (moved + _LINE - 1) & -_LINE
        if address - moved != start - memory:
            ctypes.memmove(
                address, moved + start - memory, min(size, former * array.dtype.itemsize)
            )
        words[array.index : array.index + 3] = address, length, moved
        _prefer_huge_pages(address, size)

    def assign(self, name: str, values: Any) -> None:
        self.resize(name, len(values))
        getattr(self, name)[:] = values

    def swap(self, name: str, other: str) -> None:
        """Exchange two arrays of one type, without copying."""
        a, b = (self._numba_type_.member(each).index for each in (name, other))
        self._words["i"][np.r_[a : a + 3, b : b + 3]] = self._words["i"][
            np.r_[b : b + 3, a : a + 3]
        ]


def _free(table: np.ndarray, places: list[int]) -> None:
    for address in table[places].tolist():
        _libc.free(address)


class Heap(_Table):
    def __init__(self) -> None:
        table, places = np.zeros(self._size, np.int64), []
        self.address, self._parts = table.ctypes.data, {}
        for has in _MEMBERS[self._numba_type_.name].values():
            self._parts[has.index] = part = has.part(table[has.index : has.index + has.words])
            for name, member in _MEMBERS[has.kind.name].items():
                if isinstance(member, Array):
                    part.resize(name, 0)
                    places.append(has.index + member.index + 2)
        weakref.finalize(self, _free, table, places).atexit = False  # a thread may still be at work


@register_model(TableType)
class _TableModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: TableType) -> None:
        super().__init__(manager, kind, _LONG.as_pointer())


@unbox(TableType)
def _unbox(kind: TableType, table: Any, call: Any) -> Any:
    number = call.pyapi.object_getattr_string(table, "address")
    address = call.pyapi.long_as_voidptr(number)
    call.pyapi.decref(number)
    return NativeValue(call.builder.bitcast(address, _LONG.as_pointer()))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = TableType

    def generic_resolve(self, kind: TableType, name: str) -> Any:
        return kind.member(name).kind


def _word(builder: Any, table: Any, member: _Member, word: int = 0, kind: Any = _LONG) -> Any:
    return builder.bitcast(builder.gep(table, [_LONG(member.index + word)]), kind.as_pointer())


@lower_getattr_generic(TableType)
def _get(context: Any, builder: Any, kind: TableType, table: Any, name: str) -> Any:
    member = kind.member(name)
    if isinstance(member, Has):
        return _word(builder, table, member)
    if isinstance(member, Number):
        return builder.load(_word(builder, table, member, 0, context.get_value_type(member.kind)))
    array = context.make_array(member.kind)(context, builder)
    data = builder.load(_word(builder, table, member, 0, array.data.type))
    length, size = builder.load(_word(builder, table, member, 1)), _LONG(member.dtype.itemsize)
    populate_array(array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None)
    return array._getvalue()


@lower_setattr_generic(TableType)
def _set(context: Any, builder: Any, sig: Any, values: Any, name: str) -> None:
    member = sig.args[0].member(name)
    value = context.cast(builder, values[1], sig.args[1], member.kind)
    builder.store(value, _word(builder, values[0], member, 0, value.type))


@intrinsic(prefer_literal=True)
def reserve(typing: Any, part: Any, name: Any, needed: Any) -> Any:
    """In a kernel: make an array at least this long. Only one thread may be at work."""
    array = part.member(name.literal_value)

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> None:
        words = [_word(builder, values[0], array, word) for word in range(Array.words)]
        with cgutils.if_unlikely(
            builder, builder.icmp_signed(">", values[2], builder.load(words[1]))
        ):
            start, former, memory = map(builder.load, words)
            ample, item = (
                builder.add(values[2], builder.lshr(values[2], _LONG(1))),
                _LONG(array.dtype.itemsize),
            )
            size, pointer = builder.add(builder.mul(ample, item), _LONG(_LINE)), cgutils.voidptr_t
            moved = call_c(builder, "realloc", pointer, builder.inttoptr(memory, pointer), size)
            cgutils.guard_memory_error(context, builder, moved, "out of memory")
            moved = builder.ptrtoint(moved, _LONG)
            address = builder.and_(builder.add(moved, _LONG(_LINE - 1)), _LONG(-_LINE))
            kept = builder.add(moved, builder.sub(start, memory))
            with builder.if_then(builder.icmp_unsigned("!=", kept, address)):
                ends = (builder.inttoptr(end, pointer) for end in (address, kept))
                call_c(builder, "memmove", pointer, *ends, builder.mul(former, item))
            for word, value in zip(words, (address, ample, moved), strict=True):
                builder.store(value, word)

    return types.void(part, name, types.int64), generate


@intrinsic(prefer_literal=True)
def swap(typing: Any, part: Any, name: Any, other: Any) -> Any:
    """In a kernel: exchange two arrays of one type."""
    arrays = [part.member(each.literal_value) for each in (name, other)]

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> None:
        for word in range(Array.words):
            first, second = (_word(builder, values[0], array, word) for array in arrays)
            kept = builder.load(first)
            builder.store(builder.load(second), first)
            builder.store(kept, second)

    return types.void(part, name, other), generate
