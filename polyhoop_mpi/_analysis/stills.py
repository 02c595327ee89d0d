"""A picture of one frame. Matplotlib is optional, so it is imported late."""

import importlib.util
from pathlib import Path

from polyhoop_mpi._analysis.arrays import FrameArrays
from polyhoop_mpi._disk.files import replacing
from polyhoop_mpi._errors import InputError

SIZE = 900


_NOTEBOOK_SIZE = 500


class Picture:
    """A PNG picture that a notebook shows."""

    def __init__(self, png: bytes) -> None:
        self.png = png

    def _repr_png_(self) -> bytes:
        return self.png


def save_picture(frame: FrameArrays, path: Path, color: str | None, chemical: str | None) -> None:
    require_plotting()
    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: a picture's name must end in .png")
    save_png(path, _draw_alone(frame, SIZE, color, chemical))


def picture_of(frame: FrameArrays, color: str | None, chemical: str | None) -> Picture:
    require_plotting()
    return Picture(_draw_alone(frame, _NOTEBOOK_SIZE, color, chemical))


def notebook_picture(frame: FrameArrays) -> bytes | None:
    """None, without matplotlib, makes a notebook show the frame as text."""
    return picture_of(frame, None, None).png if _has_plotting() else None


def _draw_alone(frame: FrameArrays, size: int, color: str | None, chemical: str | None) -> bytes:
    from polyhoop_mpi._analysis.picture import draw
    from polyhoop_mpi._analysis.style import choose_style, survey

    return draw(
        frame, choose_style([survey(frame, color, chemical)], size, color, chemical=chemical)
    )


def save_png(path: Path, png: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(png)


def _has_plotting() -> bool:
    return all(importlib.util.find_spec(name) for name in ("matplotlib", "PIL"))


def require_plotting() -> None:
    if not _has_plotting():
        raise InputError(
            "pictures need matplotlib, which is not installed: run `pip install matplotlib`, "
            "or install polyhoop-mpi with its `render` extra"
        )
