"""The one place that sets Numba's options.

There is no fastmath, so a kernel rounds exactly as it is written, on every CPU.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from polyhoop_mpi._compile.cache import enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {"error_model": "numpy"}
# Without Numba's runtime there are no reference counts to keep, and no allocation.
BARE_OPTIONS: dict[str, Any] = {**OPTIONS, "_nrt": False}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_PLAIN_TYPES = {int: numba.int64, bool: numba.boolean}


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """Calls from compiled code pass `int` as int64, whatever width or literal the caller has.

    Otherwise each such caller compiles a copy, and two unsigned operands turn into a float.
    """
    dispatcher = numba.njit(**options)(function)
    declared = [p.annotation for p in inspect.signature(function).parameters.values()]
    template_for = dispatcher.get_call_template

    def get_call_template(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        plain = map(_PLAIN_TYPES.get, declared, arguments)
        return template_for(tuple(plain), keywords)

    dispatcher.get_call_template = get_call_template
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile, and cache, a function that Python calls. It may allocate."""
    dispatcher = _dispatcher(function, **OPTIONS, nogil=True, no_cfunc_wrapper=True)
    enable_cache(dispatcher, function)
    return cast(Function, dispatcher)


def task(function: Function) -> Function:
    """Like `kernel`, but it cannot allocate, and so keeps no reference counts."""
    dispatcher = _dispatcher(function, **BARE_OPTIONS, nogil=True, no_cfunc_wrapper=True)
    enable_cache(dispatcher, function)
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """Compile a function that only compiled code calls. It cannot allocate or return arrays."""
    return cast(Function, _dispatcher(function, **BARE_OPTIONS, **_NO_WRAPPERS))


def inline(function: Function) -> Function:
    """A routine that is always merged into its caller."""
    return cast(Function, _dispatcher(function, **BARE_OPTIONS, **_NO_WRAPPERS, forceinline=True))
