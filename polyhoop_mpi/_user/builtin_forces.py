"""The forces that a case names with `builtin`. They are written as a user would write them."""

import math
from collections.abc import Callable
from typing import Any


def attractor(
    position: Any,
    velocity: Any,
    time: float,
    polygon: Any,
    strength: float,
    x: float = 0.0,
    y: float = 0.0,
) -> tuple[float, float]:
    """A pull of constant size toward the point (x, y)."""
    dx, dy = x - position.x, y - position.y
    distance = math.sqrt(dx * dx + dy * dy)
    if distance == 0.0:
        return 0.0, 0.0
    return strength * dx / distance, strength * dy / distance


BUILTIN_FORCES: dict[str, Callable[..., Any]] = {"attractor": attractor}
