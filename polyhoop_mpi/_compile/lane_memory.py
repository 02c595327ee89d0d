"""Moving Lanes and Vectors to and from arrays.

Arrays of points are flat: x0, y0, x1, y1, ... With NUMBA_BOUNDSCHECK=1 every access is checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic

from polyhoop_mpi._compile.lanes import DOUBLES, WIDTH, LanesType, VectorsType, components, shuffle

WIDE = 16  # lanes of float32, for the candidate search

_POINTS = VectorsType(DOUBLES)
_INDEX = types.int64
_PLACES = types.UniTuple(_INDEX, WIDTH)


class _Array:
    """An array while code is generated."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.context, self.builder = context, builder
        self.array = context.make_array(kind)(context, builder, value)
        self.element = context.get_data_type(kind.dtype)
        self.alignment = context.get_abi_sizeof(self.element)

    def pointer(self, index: Any, shift: int, count: int) -> Any:
        builder = self.builder
        if config.BOUNDSCHECK:
            for end in (shift, shift + count - 1):
                place = builder.add(index, index.type(end))
                cgutils.do_boundscheck(self.context, builder, place, self.array.nitems)
        start = builder.gep(builder.gep(self.array.data, [index]), [index.type(shift)])
        return builder.bitcast(start, ir.VectorType(self.element, count).as_pointer())

    def load(self, index: Any, shift: int, count: int) -> Any:
        return self.builder.load(self.pointer(index, shift, count), align=self.alignment)

    def store(self, value: Any, index: Any, shift: int) -> None:
        pointer = self.pointer(index, shift, value.type.count)
        self.builder.store(value, pointer, align=self.alignment)


def _to_vectors(builder: Any, points: list[Any]) -> Any:
    """Pairing points 0 with 2 and 1 with 3 leaves shuffles that stay within 128 bits."""
    even = shuffle(builder, points[0], points[2], [0, 1, 2, 3])
    odd = shuffle(builder, points[1], points[3], [0, 1, 2, 3])
    both = [shuffle(builder, even, odd, picks) for picks in ([0, 4, 2, 6], [1, 5, 3, 7])]
    return cgutils.make_anonymous_struct(builder, both)


def _to_points(context: Any, builder: Any, value: Any) -> list[Any]:
    x, y = components(context, builder, value, _POINTS, DOUBLES)
    even, odd = (shuffle(builder, x, y, picks) for picks in ([0, 4, 2, 6], [1, 5, 3, 7]))
    return [shuffle(builder, both, both, half) for half in ([0, 1], [2, 3]) for both in (even, odd)]


def _loader(array: Any, width: int) -> Any:
    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        return _Array(context, builder, array, values[0]).load(values[1], 0, width)

    return LanesType(array.dtype, width)(array, _INDEX), generate


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    return _loader(array, WIDTH)


@intrinsic
def load_wide(typing: Any, array: Any, start: Any) -> Any:
    return _loader(array, WIDE)


@intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, sig: Any, values: Any) -> None:
        _Array(context, builder, array, values[0]).store(values[2], values[1], 0)

    return types.void(array, _INDEX, lanes), generate


@intrinsic
def load_points(typing: Any, points: Any, vertex: Any) -> Any:
    """The points of `vertex` and of the vertices after it."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        array, start = (
            _Array(context, builder, points, values[0]),
            builder.add(values[1], values[1]),
        )
        return _to_vectors(builder, [array.load(start, 2 * k, 2) for k in range(WIDTH)])

    return _POINTS(points, _INDEX), generate


@intrinsic
def store_points(typing: Any, points: Any, vertex: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, sig: Any, values: Any) -> None:
        array, start = (
            _Array(context, builder, points, values[0]),
            builder.add(values[1], values[1]),
        )
        for k, point in enumerate(_to_points(context, builder, values[2])):
            array.store(point, start, 2 * k)

    return types.void(points, _INDEX, _POINTS), generate


@intrinsic
def copy_two(typing: Any, target: Any, to: Any, source: Any, start: Any) -> Any:
    """Copy item `start` of an array whose items are two numbers each, such as points."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> None:
        item = _Array(context, builder, source, values[2]).load(builder.add(*values[3:] * 2), 0, 2)
        _Array(context, builder, target, values[0]).store(item, builder.add(*values[1:2] * 2), 0)

    return types.void(target, _INDEX, source, _INDEX), generate


@intrinsic
def load_places(typing: Any, table: Any, start: Any) -> Any:
    """Every second entry of `table` from `start` on, as places for `gather` and `scatter_add`."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        array = _Array(context, builder, table, values[0])
        pointers = [array.pointer(values[1], 2 * k, 1) for k in range(WIDTH)]
        entries = [builder.load(builder.bitcast(p, array.element.as_pointer())) for p in pointers]
        return cgutils.pack_array(builder, [builder.zext(e, values[1].type) for e in entries])

    return _PLACES(table, _INDEX), generate


def _shifted(builder: Any, places: Any, vertices: Any) -> list[Any]:
    shift = builder.add(vertices, vertices)
    return [builder.add(place, shift) for place in cgutils.unpack_tuple(builder, places)]


@intrinsic
def gather(typing: Any, points: Any, places: Any, shift: Any) -> Any:
    """The points `shift` vertices after each place. A place is the index of an x."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        array = _Array(context, builder, points, values[0])
        return _to_vectors(builder, [array.load(at, 0, 2) for at in _shifted(builder, *values[1:])])

    return _POINTS(points, _PLACES, _INDEX), generate


def _scatter(points: Any, combine: Any) -> Any:
    def generate(context: Any, builder: Any, sig: Any, values: Any) -> None:
        array = _Array(context, builder, points, values[0])
        places = _shifted(builder, values[1], values[2])
        for at, point in zip(places, _to_points(context, builder, values[3]), strict=True):
            combine(builder, array, at, point)

    return types.void(points, _PLACES, _INDEX, _POINTS), generate


@intrinsic
def scatter_add(typing: Any, points: Any, places: Any, shift: Any, value: Any) -> Any:
    """Add lane by lane, so that a place may come up more than once."""

    def add(builder: Any, array: _Array, at: Any, point: Any) -> None:
        array.store(builder.fadd(array.load(at, 0, 2), point), at, 0)

    return _scatter(points, add)


@intrinsic
def scatter_add_atomically(typing: Any, points: Any, places: Any, shift: Any, value: Any) -> Any:
    def add(builder: Any, array: _Array, at: Any, point: Any) -> None:
        for axis in (0, 1):
            pointer = builder.bitcast(array.pointer(at, axis, 1), array.element.as_pointer())
            part = builder.extract_element(point, cgutils.int32_t(axis))
            builder.atomic_rmw("fadd", pointer, part, "monotonic")

    return _scatter(points, add)
