"""TOML with line numbers, and with bare values such as pi, .5 or 4/pi let through as text."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from polyhoop_mpi._case.entry import DEEPEST, Entry, Keys
from polyhoop_mpi._case.numbers import comma_cause, shortened
from polyhoop_mpi._errors import InputError

_NAME = r"""(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')"""
_KEY = rf"{_NAME}(?:[ \t]*\.[ \t]*{_NAME})*"
_HEADER = re.compile(rf"(\[\[?)[ \t]*({_KEY})[ \t]*\]\]?")
_ASSIGNMENT = re.compile(rf"({_KEY})[ \t]*=")
_GAP = re.compile(r"(?:\s|#.*)*")
_TOKEN = re.compile(
    r'''(?P<string>"""(?s:\\.|[^\\])*?"{3,5}|\'\'\'(?s:.)*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*')'''
    r"""|(?P<bare>[^\s"'#\[\]{},=](?:[^\n"'#\[\]{},=]*[^\s"'#\[\]{},=])?)|#.*|(?s:.)"""
)
_WITH_COMMA = re.compile(r"[-+]?[\d.]*\d,[\d.,]*\d(?:[eE][-+]?\d+)?")
_PADDING = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": " "})


def read_toml(text: str, name: str, folder: Path) -> Entry:
    """The whole document. `name` is what messages call the file."""
    repaired, lines = _survey(text, name)
    try:
        data = tomllib.loads(repaired)
    except ValueError as error:
        raise _syntax_error(str(error), text, name) from None
    places = {keys: f"{name}:{line}" for keys, line in lines.items()}
    return Entry.of(data, "a case", name, folder, places)


def read_value(text: str, place: str) -> Any:
    """A list, an inline table or a quoted string, written on its own."""
    try:
        repaired, end = _repair_value(text, 0, place)
        if not text[end:].strip():
            return tomllib.loads(f"value = {repaired}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    raise InputError(f"{place}: this is not a TOML value; check its brackets, commas and quotes")


def split_key(key: str) -> tuple[str, ...]:
    """The parts of a dotted key. Quotes keep a dot within a part."""
    parts = []
    try:
        if "'" not in key and '"' not in key:
            return tuple(part.strip() for part in key.split("."))
        level: Any = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        return (key,)
    while isinstance(level, dict) and level:
        part, level = next(iter(level.items()))
        parts.append(part)
    return tuple(parts) or (key,)


def _survey(text: str, name: str) -> tuple[str, dict[Keys, int]]:
    """Find the line of each key, and quote bare values. What is broken is left to tomllib."""
    lines: dict[Keys, int] = {}
    assigned: set[Keys] = set()
    lengths: dict[Keys, int] = {}  # of the arrays of tables
    table: Keys = ()
    pieces = []
    at, line = 0, 1
    while True:
        start = at
        at += len(gap := _GAP.match(text, at)[0])  # type: ignore[index]
        pieces.append(gap.translate(_PADDING))
        line += gap.count("\n")
        if header := _HEADER.match(text, at):
            table = ()
            for part in split_key(header[2]):
                table = (*table, lengths[table] - 1, part) if table in lengths else (*table, part)
            if header[1] == "[[":
                lengths[table] = lengths.get(table, 0) + 1
                table = (*table, lengths[table] - 1)
            keys, piece, start, at = table, _quote_names(header[0]), at, header.end()
        elif assignment := _ASSIGNMENT.match(text, at):
            keys, start = (*table, *split_key(assignment[1])), at
            if keys in assigned:
                raise InputError(
                    f"{name}:{line}: {assignment[1]} is given twice, also on line {lines[keys]}"
                )
            assigned.add(keys)
            value, at = _repair_value(text, assignment.end(), f"{name}:{line}")
            piece = _quote_names(assignment[0]) + value
        else:
            return "".join(pieces) + text[at:], lines
        if len(keys) > DEEPEST:
            raise InputError(f"{name}:{line}: this key is nested too deeply")
        pieces.append(piece)
        for depth in range(len(keys)):
            lines.setdefault(keys[: depth + 1], line)
        line += text.count("\n", start, at)


def _quote_names(key: str) -> str:
    """TOML wants quotes round a name with letters outside ASCII."""
    return re.sub(
        _NAME,
        lambda name: name[0] if name[0].isascii() or name[0][0] in "'\"" else f'"{name[0]}"',
        key,
    )


def _repair_value(text: str, at: int, place: str) -> tuple[str, int]:
    """The value that starts at `at`, as TOML, and where it ends."""
    pieces = []
    brackets: list[str] = []
    while token := _TOKEN.match(text, at):
        piece = token[0]
        if piece == "\n" and not brackets:
            break
        if piece in ("[", "{"):
            brackets.append(piece)
            if len(brackets) > DEEPEST:
                raise InputError(f"{place}: this value is nested too deeply")
        elif piece in ("]", "}") and brackets:
            brackets.pop()
        elif token["bare"]:
            # Only in a list can a comma between digits be anything but a mistake.
            if brackets[-1:] != ["["] and (number := _WITH_COMMA.match(text, at)):
                raise InputError(f"{place}: {comma_cause(number[0])}")
            if piece[0] in "“”„‘’«":
                raise InputError(
                    f'{place}: {shortened(piece)} has curly quotes; use plain ones (")'
                )
            is_key = brackets[-1:] == ["{"] and _ASSIGNMENT.match(text, at)
            if is_key and len(re.findall(_NAME, is_key[1])) > DEEPEST:
                raise InputError(f"{place}: this key is nested too deeply")
            if not is_key and not _is_toml(piece):
                piece = json.dumps(piece, ensure_ascii=False)
        elif not token["string"]:
            piece = piece.translate(_PADDING)
        pieces.append(piece)
        at = token.end()
    return "".join(pieces), at


def _is_toml(value: str) -> bool:
    try:
        return isinstance(tomllib.loads(f"value = {value}")["value"], int | float)
    except ValueError:
        return False


def _syntax_error(message: str, text: str, name: str) -> InputError:
    rows = text.rstrip("\n").split("\n")
    position = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", message)
    cause = message[: position.start()] if position else message
    cause = cause[:1].lower() + cause[1:]
    line = min(int(position[1]), len(rows)) if position and position[1] else len(rows)
    if position and not position[1]:
        cause += " at the end of the file, which may be cut off"
    if "\\" in rows[line - 1]:
        cause += "; in a path write /, not \\"
    return InputError(f"{name}:{line}: {shortened(rows[line - 1].strip())!r} is not TOML: {cause}")
