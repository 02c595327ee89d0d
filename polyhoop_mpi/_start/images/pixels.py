"""An image file as an array, or a message that says why it cannot be a segmentation."""

import logging
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from polyhoop_mpi._disk.files import reason
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._optional import require_image_extra

MOST_PIXELS = 100_000_000
_LOSSY = "is a JPEG, whose compression blurs labels; save the segmentation as PNG or TIFF"
_PICKLE = "is a pickle, which could run code and is never opened; save the array by numpy.save"
_OTHER = "is not in a format that can be read; save the segmentation as TIFF, PNG or .npy"
SIGNATURES = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
    b"\x89PNG": "png",
    b"\x93NUMPY": "npy",
    b"\xff\xd8\xff": _LOSSY,
    **dict.fromkeys((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), _PICKLE),
    b"GIF8": _OTHER,
}
IMAGE_SUFFIXES = (
    *(".tif", ".tiff", ".png", ".npy"),
    *(".jpg", ".jpeg", ".gif", ".bmp", ".npz", ".pkl", ".pickle"),  # to be refused by name
)


def read_pixels(path: Path) -> np.ndarray:
    """(rows, columns), or with a last axis of colours."""
    try:
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None
    kind = next((kind for magic, kind in SIGNATURES.items() if start.startswith(magic)), None)
    readers = {"tiff": _read_tiff, "png": _read_png, "npy": _read_npy}
    if kind not in readers:
        by_name = _PICKLE if path.suffix.lower() in (".pkl", ".pickle") else _OTHER
        raise InputError(f"{path}: {kind or (by_name if start else 'is empty')}")
    require_image_extra(str(path))
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return readers[kind](path, start)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each decoder has errors of its own
        raise InputError(f"{path}: is damaged or cut short: {error}") from None


def require_one_plane(shape: tuple[int, ...], place: object) -> None:
    """`shape` is without the axis of colours."""
    sides = [side for side in shape if side != 1]
    if len(sides) > 2:
        raise InputError(
            f"{place}: is a stack of the shape {' × '.join(map(str, shape))}; save one plane of "
            "one channel, at one time"
        )
    if len(sides) < 2 or 0 in sides:
        raise InputError(f"{place}: has the shape {shape}, but an image has rows and columns")
    if math.prod(sides) > MOST_PIXELS:
        raise InputError(
            f"{place}: has {sides[1]:,} × {sides[0]:,} pixels, and the limit is "
            f"{MOST_PIXELS:,} in all; crop it, or scale it down"
        )


def has_colours(array: np.ndarray) -> bool:
    return array.ndim == 3 and array.shape[2] in (2, 3, 4) and array.dtype.str[1:] in ("u1", "u2")


def _read_tiff(path: Path, _start: bytes) -> np.ndarray:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series: Any = file.series[0]
        page = series.keyframe
        plane = tuple(n for n, axis in zip(series.shape, series.axes, strict=True) if axis != "S")
        alike = sum(other.shape == series.shape for other in file.series)
        require_one_plane((alike, *plane) if alike > 1 else plane, path)
        if "JPEG" in page.compression.name and "2000" not in page.compression.name:
            raise InputError(f"{path}: {_LOSSY}, without JPEG compression")
        if "S" not in series.axes:
            return series.asarray().squeeze()
        return np.moveaxis(series.asarray(), series.axes.index("S"), -1).squeeze()


def _read_png(path: Path, start: bytes) -> np.ndarray:
    import imagecodecs
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as image:
        frames = (image.n_frames,) * (image.n_frames > 1)
        require_one_plane((*frames, image.height, image.width), path)
        if start[24] == 16:  # Pillow would keep only 8 bits of a colour
            return imagecodecs.png_decode(path.read_bytes())
        values = np.asarray(image)
        if image.mode != "P":
            return values
        # The numbers of a palette are labels, unless the background is not number 0.
        colours = np.asarray(image.convert("RGBA"))
        is_background = (colours[..., 3] == 0) | ~colours[..., :3].any(axis=2)
        return colours if is_background.any() and values[is_background].all() else values


def _read_npy(path: Path, _start: bytes) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "object" in str(error).lower():
            raise InputError(f"{path}: {_PICKLE}. Of Cellpose's file, save its 'masks'") from None
        raise
    require_one_plane(array.shape[: 2 if has_colours(array) else None], path)
    return np.array(array)
