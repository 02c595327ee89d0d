"""Noticing that a user's code has changed: between two jobs of a run, and for the kernel cache."""

import ast
import contextlib
import hashlib
import inspect
import marshal
import textwrap
from enum import Enum
from types import FunctionType, ModuleType

import numpy as np

from polyhoop_mpi._user.user_code import (
    functions_used,
    is_library,
    nested_code,
    plain_function,
    references,
)

_SCALAR = (int, float, complex, str, bytes, type(None))


def digest(function: FunctionType) -> str:
    """Changes with the code, the helpers and the constants; not with comments or layout."""
    parts = []
    for used in functions_used(function):
        outside = {name: value for name, (value, _) in references(used).items()}
        values = (outside, used.__defaults__, used.__kwdefaults__)
        parts += [_normal_source(used), _describe_value(values)]
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:16]


def _normal_source(function: FunctionType) -> str:
    """The source, where there is one, since bytecode changes with the version of Python."""
    with contextlib.suppress(OSError, SyntaxError, IndexError):
        definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
        if isinstance(definition, ast.FunctionDef) and definition.name == function.__name__:
            body = definition.body[ast.get_docstring(definition) is not None :]
            return "\n".join([*inspect.signature(function).parameters, *map(ast.unparse, body)])
    codes = nested_code(function.__code__)
    return _describe_value([(code.co_code, code.co_consts, code.co_names) for code in codes])


def _describe_value(value: object) -> str:
    """Text that holds no addresses, so that it is the same in every process."""
    if isinstance(value, dict):
        return _describe_value(sorted(value.items()))
    if isinstance(value, tuple | list):
        return f"({','.join(map(_describe_value, value))})"
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, Enum):
        return _describe_value(value.value)
    if isinstance(value, _SCALAR):
        return repr(value)
    if isinstance(value, ModuleType):
        return "module"  # what is used from it is described apart
    return getattr(value, "__name__", type(value).__name__)


def cache_key(function: FunctionType, constants: tuple[object, ...]) -> str | None:
    """Covers all that is compiled in. None if the code uses a value that cannot be seen into.

    Unlike `digest` it goes by bytecode, since the source may have been edited after it was run.
    """
    functions = functions_used(function)
    known: list[object] = [*functions]

    def exact(value: object) -> object:
        if isinstance(value, tuple):
            return [getattr(value, "_fields", None), *map(exact, value)]
        if type(value) in _SCALAR or type(value) is bool:
            return repr(value)
        if isinstance(value, np.ndarray | np.generic | ModuleType):
            return _describe_value(value)
        if is_library(value):
            return f"{value.__module__}.{_describe_value(value)}"
        return [known.index(plain_function(value))]  # a ValueError for anything else

    try:
        parts = [exact(constants)]
        for used in functions:
            code = marshal.dumps(used.__code__.replace(co_filename="", co_firstlineno=1), 2)
            outside = tuple((name, value) for name, (value, _) in references(used).items())
            parts.append(exact((code, outside, used.__defaults__)))
    except ValueError:
        return None
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
