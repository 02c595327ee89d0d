"""A user's force on one vertex, compiled into the C function that the engine calls on a polygon."""

import math
import uuid
import warnings
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core.ccallback import CFunc
from numba.core.errors import NumbaWarning
from numba.extending import intrinsic

from polyhoop_mpi._compile.cache import compile_listeners, enable_cache
from polyhoop_mpi._compile.jit import OPTIONS, inline
from polyhoop_mpi._compile.lane_memory import as_points
from polyhoop_mpi._state import geometry
from polyhoop_mpi._state.fields import POLYGON
from polyhoop_mpi._user import force_checks, user_code
from polyhoop_mpi._user.digests import cache_key


class Vector(NamedTuple):
    x: float
    y: float


# A force sees a copy of the polygon's record, so that it cannot change the state.
_FIELDS = tuple(name for name in POLYGON.names or () if name not in ("rigid", "age_origin"))
Polygon = namedtuple("Polygon", [*_FIELDS, "age", "centroid"])  # type: ignore[misc]

_VECTOR = numba.typeof(Vector(0.0, 0.0))
_POLYGON = types.NamedTuple(
    [*(numba.from_dtype(POLYGON[name]) for name in _FIELDS), types.float64, _VECTOR], Polygon
)
_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.void(_DOUBLES, _DOUBLES, _DOUBLES, types.voidptr, types.float64)
_USER_OPTIONS = {
    **OPTIONS,
    "boundscheck": True,  # else a wrong index would read whatever happens to lie there
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
# The force that failed first (0 for none), and the arguments of that call.
_FAILURE = np.dtype(
    [("force", "i8"), ("time", "f8"), ("vectors", "f8", 6), ("polygon", POLYGON)], align=True
)
# Compiled code finds it by name, since an address could not be cached.
_failure, _FAILURE_SYMBOL = np.zeros(1, _FAILURE), "polyhoop_force_failure"
binding.add_symbol(_FAILURE_SYMBOL, _failure.ctypes.data)
_loops: dict[str, Any] = {}  # so that no symbol is loaded twice


class VertexForce:
    """`address` is `void f(double* position, double* velocity, double* force, POLYGON*, double t)`.

    It adds to `force`. If the user's function raises an error, or returns what is not finite, the
    force is NaN: the engine stops, and `failure` tells why.
    """

    def __init__(
        self,
        function: FunctionType,
        parameters: Mapping[str, float] = {},
        polygon_types: Sequence[int] = (),
        place: str = "",
    ) -> None:
        """It acts on the given types, or on all. `place` is where the parameters were set."""
        place = place or user_code.place_of(function)
        self._function = function
        self._values = force_checks.parameter_values(function, parameters, place)
        force_checks.check_code(function)
        key = cache_key(function, (self._values, tuple(polygon_types)))
        self._tag = tag = key or uuid.uuid4().hex
        if tag not in _loops:
            _loops[tag] = _compile(function, self._values, tuple(polygon_types), tag, bool(key))
        self._loop = _loops[tag]
        self.address: int = self._loop.address

    def failure(self) -> str | None:
        """A message, if the function has failed on this rank since it was last asked."""
        record = _failure[0].copy()
        if record["force"] != _number(self._tag):
            return None
        _failure["force"] = 0
        if not np.isfinite(record["vectors"]).all():
            return None  # the run had blown up before the force saw it
        function, state, time = self._function, record["polygon"], record["time"]
        position, velocity, centroid = (Vector(*pair) for pair in record["vectors"].reshape(3, 2))
        polygon = Polygon._make([*state[list(_FIELDS)], time - state["age_origin"], centroid])
        try:  # Python can name the line, which compiled code cannot
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                result = function(position, velocity, time, polygon, *self._values)
            cause = f"{user_code.place_of(function)}: returned ({', '.join(map(str, result))})"
        except Exception as error:
            cause = user_code.describe_exception(error, function.__code__.co_filename)
        return (
            f"{cause}; the force '{function.__name__}' must give two finite numbers, but did not "
            f"for polygon {state['id']} at ({position.x:g}, {position.y:g}) at time {time:g}"
        )


def _number(tag: str) -> int:
    return int(tag[:15], 16) + 1


def _compile(
    function: FunctionType, values: tuple[Any, ...], chosen: tuple[int, ...], tag: str, cache: bool
) -> Any:
    compiled = user_code.jitted(function, numba.njit(**_USER_OPTIONS), tag)

    def compile_alone(_kernel: str = "") -> None:
        """Before the loop around it, whose errors would make no sense to the user."""
        try:
            own = map(numba.typeof, values)
            compiled.compile((_VECTOR, _VECTOR, types.float64, _POLYGON, *own))
        except Exception as error:  # Numba lets plain errors escape too, from code that it rejects
            raise force_checks.compile_error(error, function, Polygon._fields) from None
        force_checks.check_result(function, compiled.nopython_signatures[0].return_type)
        compiled.disable_compile()

    loop = _loop_over_vertices(compiled, values, chosen, _number(tag))
    loop.__name__ = loop.__qualname__ = f"force_{tag}"
    c_function = CFunc(loop, (_SIGNATURE.args, types.void), locals={}, options=dict(OPTIONS))
    compile_listeners.append(compile_alone)  # called only if the cache does not hold the loop
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumbaWarning)
            if cache:
                enable_cache(c_function, loop)
            else:
                compile_alone()
            c_function.compile()
    finally:
        compile_listeners.remove(compile_alone)
    return c_function


def _loop_over_vertices(
    function: Any, values: tuple[Any, ...], chosen: tuple[int, ...], number: int
) -> Callable[..., None]:
    everyone, chosen = not chosen, chosen or (0,)

    def loop(position: Any, velocity: Any, force: Any, pointer: Any, time: float) -> None:
        record = _record_at(pointer, POLYGON)
        if not (everyone or record.type in chosen):
            return
        polygon = _copy(record, time - record.age_origin, _centroid(position, record.size))
        for i in range(0, 2 * record.size, 2):
            r, v = Vector(position[i], position[i + 1]), Vector(velocity[i], velocity[i + 1])
            arguments = (r, v, time, polygon) + values  # noqa: RUF005 (Numba cannot unpack here)
            fx = fy = math.nan
            try:
                result = function(*arguments)
                if len(result) == 2:
                    fx, fy = float(result[0]), float(result[1])
            except Exception:
                pass
            if not (math.isfinite(fx) and math.isfinite(fy)):
                fx = fy = math.nan
                note = _record_at(_failure_address(), _FAILURE)
                if not note.force:
                    note.force, note.time, note.polygon = number, time, record
                    # Computed again, so that a force that does not read it never pays for it.
                    centroid = _centroid(position, record.size)
                    vectors = (r.x, r.y, v.x, v.y, centroid.x, centroid.y)
                    for k in range(6):
                        note.vectors[k] = vectors[k]
            force[i] += fx
            force[i + 1] += fy

    return loop


@inline
def _centroid(position: Any, size: int) -> Vector:
    x, y = geometry.centroid(as_points(position, 0, size))
    return Vector(x, y)


@intrinsic
def _failure_address(_typing: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        known = builder.module.globals.get(_FAILURE_SYMBOL)
        return known or ir.GlobalVariable(builder.module, ir.IntType(8), _FAILURE_SYMBOL)

    return types.voidptr(), build


@intrinsic
def _record_at(_typing: Any, address: Any, dtype: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return dtype.dtype(address, dtype), build


@intrinsic
def _copy(_typing: Any, record: Any, age: Any, centroid: Any) -> Any:
    """A Polygon from a record. The compiler drops the fields that the force does not read."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        getters = ((context.get_getattr(record, name), name) for name in _FIELDS)
        fields = [get(context, builder, record, arguments[0], name) for get, name in getters]
        return context.make_tuple(builder, _POLYGON, [*fields, *arguments[1:]])

    return _POLYGON(record, age, centroid), build
