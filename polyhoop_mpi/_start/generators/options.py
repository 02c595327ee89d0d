"""How a generator declares its options, and how a [[generate]] table is held to them."""

from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from polyhoop_mpi._case.entry import Entry
from polyhoop_mpi._case.numbers import shortened
from polyhoop_mpi._case.scalars import TOP_LEVEL_KEYS

REQUIRED = object()
# Beyond this, neighbouring vertices would lose their separation to rounding.
LARGEST = 1e9


class OptionError(Exception):
    """A fault in one table. The caller knows the file and the line, and adds them."""

    def __init__(self, option: str, cause: str) -> None:
        super().__init__(cause)
        self.option = option


class Form(NamedTuple):
    description: str
    read: Callable[[Any], Any]  # raises ValueError for a value of another form


class Option(NamedTuple):
    name: str
    form: Form
    default: Any = REQUIRED


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError


def _number(value: Any) -> float:
    _require(isinstance(value, int | float) and not isinstance(value, bool))
    _require(abs(value) <= LARGEST)
    return float(value)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _point(value: Any) -> np.ndarray:
    _require(_is_list(value) and len(value) == 2)
    return np.array([_number(component) for component in value])


def _points(value: Any) -> np.ndarray:
    _require(_is_list(value) and len(value) > 0)
    return np.array([_point(point) for point in value])


def _flag(value: Any) -> bool:
    _require(isinstance(value, bool))
    return value


def _name(value: Any) -> str:
    _require(isinstance(value, str | int) and not isinstance(value, bool) and value != "")
    return str(value)  # the reader takes "1" for a number


def number(description: str, holds: Callable[[float], bool], convert: type = float) -> Form:
    def read(value: Any) -> Any:
        result = _number(value)
        _require(holds(result) and result == convert(result))
        return convert(result)

    return Form(description, read)


def whole(least: int) -> Form:
    return number(f"a whole number from {least} to 1e9", lambda n: n >= least, int)


def one_or_many(form: Form) -> Form:
    def read(value: Any) -> list:
        values = value if _is_list(value) else [value]
        _require(len(values) > 0)
        return [form.read(each) for each in values]

    return Form(f"{form.description}, or a list of them", read)


POSITIVE = number("a number from 1e-9 to 1e9", lambda x: x >= 1 / LARGEST)
POINT = Form("a point such as [1.5, 0]", _point)
POINTS = Form("a list of points such as [[0, 0], [1.5, 0]]", _points)
FLAG = Form("true or false", _flag)
NAME = Form("a name in quotes", _name)


def read_options(table: Entry, options: Iterable[Option]) -> SimpleNamespace:
    """The value of each option, given or default, as an attribute."""
    declared = {option.name: option for option in options}
    values = {name: option.default for name, option in declared.items()}
    for name, entry in table.table(declared, outer=TOP_LEVEL_KEYS).items():
        form = declared[name].form
        try:
            values[name] = form.read(entry.plain())
        except ValueError:
            shown = shortened(repr(entry.plain()))
            raise entry.error(f"{name} must be {form.description}, not {shown}") from None
    for name, value in values.items():
        if value is REQUIRED:
            raise OptionError(name, f"{name} is missing; give {declared[name].form.description}")
    return SimpleNamespace(**values)


def for_each_center(options: SimpleNamespace, name: str) -> np.ndarray:
    """An option that holds either one value or one for each of `centers`."""
    values, count = getattr(options, name), len(options.centers)
    if len(values) not in (1, count):
        raise OptionError(name, f"{name} has {len(values)} values, but centers has {count}")
    return np.broadcast_to(values, count)
