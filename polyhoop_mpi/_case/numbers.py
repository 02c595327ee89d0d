"""Numbers as people type them: in quotes, or as a formula such as 4/pi. Nothing here runs code."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any

_CONSTANTS = {"pi": math.pi, "m_pi": math.pi, "inf": math.inf, "infinity": math.inf}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_SYMBOLS = str.maketrans({"π": "pi", "∞": "inf", "−": "-", "×": "*", "·": "*", "^": "**"})
_LONGEST_FORMULA = 200

COMMA_IN_NUMBER = re.compile(r"[-+]?[\d.]*,[\d.,]*\d(?:[eE][-+]?\d+)?")


def comma_cause(text: str) -> str:
    """1,500 means 1.5 in one country and 1500 in the next, so it is never guessed."""
    return f"{text!r} has a comma: write a decimal point, and no thousands separator"


def parse_number(text: str) -> int | float:
    """The value of `text`. Raises ValueError with the cause."""
    plain = text.translate(_SYMBOLS).strip().lower()
    for convert in (int, float):
        try:
            return convert(plain)
        except ValueError:
            pass
    if COMMA_IN_NUMBER.fullmatch(plain):
        raise ValueError(comma_cause(text))
    try:
        if len(plain) <= _LONGEST_FORMULA:
            with warnings.catch_warnings(action="ignore"):  # Python's, about odd literals
                return _evaluate(ast.parse(plain, mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError):
        pass
    raise ValueError(f"{shortened(text)!r} is not a number")


def shortened(text: str) -> str:
    """At most as much of a user's text as fits in a message."""
    return text if len(text) <= 60 else text[:57] + "..."


def _evaluate(node: Any) -> float:
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name(id=name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.UnaryOp(op=sign) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_evaluate(node.operand))
        case ast.BinOp(op=operation) if type(operation) in _OPERATORS:
            return _OPERATORS[type(operation)](_evaluate(node.left), _evaluate(node.right))
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument], keywords=[]):
            return math.sqrt(_evaluate(argument))
    raise ValueError
