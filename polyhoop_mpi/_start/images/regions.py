"""From pixels to numbered regions, each in one piece."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.measure import label as number_pieces

from polyhoop_mpi._errors import InputError
from polyhoop_mpi._start.images.pixels import has_colours, require_one_plane

_THICKEST_LINE = 6.0  # pixels, on average
_FRAME, _OUTSIDE = 4, 10  # pixels from the edge; times the usual area of a cell
_LEAST_INTERIOR = 0.2  # the share of a segmentation's pixels that are like all their neighbours
_RAW = (
    "looks like a raw micrograph or a blurred picture, not a segmentation: {}. Segment it first, "
    "so that each cell has one whole number"
)


class Regions(NamedTuple):
    numbers: np.ndarray  # from 1, and 0 for the background
    labels: np.ndarray  # of each number
    reading: str  # what the image was taken for


def _one_channel(pixels: np.ndarray) -> np.ndarray:
    if not has_colours(pixels):
        return pixels.squeeze()
    has_alpha = pixels.shape[2] in (2, 4)
    channels = np.moveaxis(pixels[..., : pixels.shape[2] - has_alpha], -1, 0)
    values = channels[0].astype(np.int64)
    if (channels[1:] != channels[0]).any():
        for channel in channels[1:]:
            values = values << 8 * pixels.itemsize | channel
        white = (1 << 24 * pixels.itemsize) - 1
        if values.all() and np.mean(_frame_of(values) == white) > 0.5:
            values[values == white] = 0
    if has_alpha and (hidden := pixels[..., -1] == 0).any() and not hidden.all():
        values = np.where(hidden, 0, values if values[~hidden].any() else 1)
    return values


def _frame_of(image: np.ndarray) -> np.ndarray:
    return np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])


def _whole_numbers(values: np.ndarray, place: str) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise InputError(f"{place}: holds values of the type {values.dtype}, not numbers")
    if values.dtype.kind == "f" and not (np.abs(values) < 2.0**53).all():
        raise InputError(f"{place}: has pixels that are NaN or infinite; make the background 0")
    if values.dtype.kind == "f" and (values != np.rint(values)).any():
        raise InputError(f"{place}: {_RAW.format('its values are not whole numbers')}")
    if values.min() < 0:
        raise InputError(f"{place}: has the negative label {values.min():g}; the background is 0")
    return values.astype(np.int32 if values.max() < 2**31 else np.int64)


def _borders(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return values[1:] != values[:-1], values[:, 1:] != values[:, :-1]


def _from_skeleton(lines: np.ndarray) -> np.ndarray:
    """Each pixel of a line goes to the nearest region. Those that are cut off are left out."""
    numbers = ndimage.label(~lines)[0]
    sizes = np.bincount(numbers.ravel())
    numbers[sizes[numbers] < 4] = 0  # pinholes in a junction
    is_whole = sizes >= 4
    is_whole[_frame_of(numbers)] = is_whole[0] = False
    # Some programs draw a frame round the picture, which closes the space outside the tissue.
    inset = min(_FRAME, (min(lines.shape) - 1) // 2)
    at_frame = _frame_of(numbers[inset : -inset or None, inset : -inset or None])
    usual = np.median(sizes[is_whole]) if is_whole.any() else 0
    is_whole[at_frame] &= sizes[at_frame] < _OUTSIDE * usual
    nearest = ndimage.distance_transform_edt(
        numbers == 0, return_distances=False, return_indices=True
    )
    return (np.cumsum(is_whole) * is_whole)[numbers[tuple(nearest)]]


def _from_two_values(high: np.ndarray, kind: str) -> tuple[np.ndarray, str]:
    is_high_thinner = 2 * np.count_nonzero(high) <= high.size
    thinner = high if is_high_thinner else ~high
    thickness = 2 * np.count_nonzero(thinner) / sum(map(np.count_nonzero, _borders(high)))
    encloses_cells = ndimage.label(~thinner)[1] > ndimage.label(thinner, np.ones((3, 3)))[1]
    if kind == "skeleton" or (kind == "auto" and thickness < _THICKEST_LINE and encloses_cells):
        shade = "bright" if is_high_thinner else "dark"
        reading = f"a skeleton of {shade} borders, without the regions that its edge cuts"
        return _from_skeleton(thinner), reading
    has_dark_lines = thickness < _THICKEST_LINE and not is_high_thinner
    are_dark = np.mean(_frame_of(high)) > 0.9 and not has_dark_lines
    cells = ndimage.label(high != are_dark)[0]
    return cells, f"a mask of {'dark' if are_dark else 'bright'} cells"


def find_regions(pixels: np.ndarray, kind: str, place: str) -> Regions:
    require_one_plane(pixels.shape[: 2 if has_colours(pixels) else None], place)
    values = _whole_numbers(_one_channel(pixels), place)
    low, high, reading = values.min(), values.max(), "labels"
    has_two = low < high and not ((values > low) & (values < high)).any()
    if has_two and kind != "labels":
        values, reading = _from_two_values(values == high, kind)
        reading += " (image.kind can say otherwise)" * (kind == "auto")
    elif kind in ("skeleton", "mask"):
        raise InputError(
            f"{place}: a {kind} must have exactly two values; threshold the image first"
        )
    if not values.any():
        raise InputError(f"{place}: has no cell; it was read as {reading}")

    interior, (across, along) = values != 0, _borders(values)
    cell_pixels = np.count_nonzero(interior)
    interior[1:] &= ~across
    interior[:, 1:] &= ~along
    numbers, count = number_pieces(values, connectivity=1, return_num=True)
    sizes = np.bincount(numbers.ravel())[1:]
    is_speckled = (sizes < 4).sum() > 100 + 10 * (sizes > 16).sum()
    if np.count_nonzero(interior) < _LEAST_INTERIOR * cell_pixels or is_speckled:
        raise InputError(f"{place}: {_RAW.format(f'its values fall into {count:,} small patches')}")
    labels = np.zeros(count + 1, np.int64)
    labels[numbers] = values
    return Regions(numbers, labels, reading)
