"""A value of a case together with where it was written, so that a refusal can point there."""

import difflib
import itertools
import math
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polyhoop_mpi._case.numbers import parse_number, shortened
from polyhoop_mpi._case.parameters import FINITE, Constraint
from polyhoop_mpi._errors import InputError

Keys = tuple[str | int, ...]

DEEPEST = 16  # parts of a key, or brackets round a value
_LARGEST_INTEGER = 2**63 - 1
_MOST_CHOICES = 60


def fold(key: str) -> str:
    """What is left of a key when letter case and word separators do not count."""
    return re.sub(r"[\s_-]", "", key).casefold()


def suggestion(word: str, known: Collection[str], aliases: Mapping[str, str] = {}) -> str:
    """The end of a message about an unknown name."""
    spellings = {fold(name): name for name in known}
    spellings |= {fold(alias): name for alias, name in aliases.items() if name in known}
    nearest = difflib.get_close_matches(fold(word), spellings, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean {spellings[nearest[0]]!r}?"
    listed = ", ".join(itertools.islice(known, _MOST_CHOICES))
    return f"choose from {listed}{', ...' * (len(known) > _MOST_CHOICES)}"


@dataclass
class Entry:
    value: Any  # a scalar, a list of entries or a dict of entries
    key: str  # as it was spelled
    place: str
    folder: Path | None  # relative paths start here; None in a stored case, whose files may be gone

    @classmethod
    def of(
        cls,
        value: Any,
        key: str,
        place: str,
        folder: Path | None,
        places: Mapping[Keys, str] = {},
        path: Keys = (),
    ) -> "Entry":
        """Wrap nested data. What `places` does not list lies where its parent does."""
        place = places.get(path, place)
        if len(path) > 2 * DEEPEST:
            raise InputError(f"{place}: this value is nested too deeply")
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            value = {
                str(name): cls.of(item, str(name), place, folder, places, (*path, name))
                for name, item in value.items()
            }
        elif isinstance(value, list | tuple | range):
            value = [
                cls.of(item, key, place, folder, places, (*path, i)) for i, item in enumerate(value)
            ]
        return cls(value, key, place, folder)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def must_be(self, wanted: str) -> InputError:
        if isinstance(self.value, dict | list):
            found = "a table" if isinstance(self.value, dict) else f"a list of {len(self.value)}"
        else:
            found = shortened(repr(self.value) if isinstance(self.value, str) else str(self.value))
        return self.error(f"{self.key} must be {wanted}, not {found}")

    def _numeric(self) -> int | float:
        value = self.value
        if isinstance(value, str):
            try:
                value = parse_number(value)
            except ValueError as cause:
                raise self.error(f"{self.key}: {cause}") from None
        if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
            raise self.must_be("a number")
        if isinstance(value, int) and value.bit_length() > 1023:
            raise self.error(f"{self.key} is too large")
        return value

    def number(self, constraint: Constraint = FINITE, may_be_infinite: bool = False) -> float:
        value = float(self._numeric())
        if math.isinf(value) and not may_be_infinite:
            raise self.must_be("finite")
        if not (constraint is FINITE or constraint.holds(value)):
            raise self.must_be(constraint.text)
        return value

    def integer(self, constraint: Constraint) -> int:
        if not self.number(constraint).is_integer():
            raise self.must_be("a whole number")
        value = int(self._numeric())
        if value > _LARGEST_INTEGER:
            raise self.must_be("below 2^63")
        return value

    def pair(self, may_be_infinite: bool = False) -> tuple[float, float]:
        if len(self.items()) != 2:
            raise self.must_be("a list of two numbers")
        first, second = (item.number(may_be_infinite=may_be_infinite) for item in self.items())
        return first, second

    def interval(self, may_be_infinite: bool = False) -> tuple[float, float]:
        low, high = self.pair(may_be_infinite)
        if low >= high:
            raise self.error(f"{self.key} = [low, high] must have low below high")
        return low, high

    def flag(self) -> bool:
        word = str(self.value).strip().lower()
        if word not in ("true", "false"):
            raise self.must_be("true or false")
        return word == "true"

    def choice(self, choices: Collection[str]) -> str:
        if (word := str(self.value).strip().lower()) not in choices:
            raise self.must_be(" or ".join(map(repr, choices)))
        return word

    def text(self) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise self.must_be("a name in quotes")
        return self.value

    def path(self) -> Path:
        name = os.fspath(self.value) if isinstance(self.value, os.PathLike) else self.text()
        if self.folder is None:
            return Path(name)
        if not name.replace("\t", "\0").isprintable():
            raise self.error(f"{self.key} holds a control character; write / in a path, not \\")
        # A case that was written on Windows separates folders by backslashes.
        if not os.path.exists(self.folder / name):
            name = name.strip().replace("\\", "/")
        return (self.folder / os.path.expanduser(name)).absolute()

    def plain(self) -> Any:
        """The data, without its places."""
        if isinstance(self.value, dict):
            return {key: item.plain() for key, item in self.value.items()}
        return [item.plain() for item in self.value] if isinstance(self.value, list) else self.value

    def items(self) -> list["Entry"]:
        """The members of a list. A lone value counts as a list of one."""
        return self.value if isinstance(self.value, list) else [self]

    def members(self) -> dict[str, "Entry"]:
        if not isinstance(self.value, dict):
            raise self.must_be("a table")
        return self.value

    def table(
        self, known: Collection[str], aliases: Mapping[str, str] = {}, outer: Collection[str] = ()
    ) -> dict[str, "Entry"]:
        """The members of a table by their proper names. `outer` keys belong at the top level."""
        names = {fold(alias): name for alias, name in aliases.items() if name in known}
        names |= {fold(name): name for name in known}
        found: dict[str, Entry] = {}
        for key, entry in self.members().items():
            name = names.get(fold(key))
            if name is None and fold(key) in map(fold, outer):
                raise entry.error(
                    f"{key} cannot be set in the table {self.key!r}; keys of the whole case stand "
                    "above the first table, so move it up"
                )
            if name is None:
                hint = suggestion(key, known, aliases)
                raise entry.error(f"unknown key {shortened(key)!r}; {hint}")
            if name in found:
                raise entry.repeats(found[name], name)
            found[name] = entry
        return found

    def repeats(self, earlier: "Entry", name: str) -> InputError:
        return self.error(
            f"{name} is given twice: as {self.key!r} here and as {earlier.key!r} at {earlier.place}"
        )
