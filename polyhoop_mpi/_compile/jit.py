"""The one place that sets Numba's options.

There is no fastmath, so a kernel rounds exactly as it is written, on every CPU.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from polyhoop_mpi._compile.cache import enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {"error_model": "numpy"}
# Without Numba's runtime there are no reference counts to keep, and no allocation.
BARE_OPTIONS: dict[str, Any] = {**OPTIONS, "_nrt": False}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile, and cache, a function that Python calls. It may allocate."""
    dispatcher = numba.njit(**OPTIONS, nogil=True)(function)
    enable_cache(dispatcher, function)
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """Compile a function that only compiled code calls. It cannot allocate or return arrays."""
    return cast(Function, numba.njit(**BARE_OPTIONS, **_NO_WRAPPERS)(function))


def inline(function: Function) -> Function:
    """A routine that is always merged into its caller."""
    return cast(Function, numba.njit(**BARE_OPTIONS, **_NO_WRAPPERS, forceinline=True)(function))
