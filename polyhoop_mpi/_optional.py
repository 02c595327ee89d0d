"""The libraries that only some runs need."""

import importlib.util
from collections.abc import Iterable

from polyhoop_mpi._errors import InputError

_FOR_IMAGES = ("shapely", "skimage", "scipy", "tifffile", "imagecodecs", "PIL")


def require_image_extra(place: str, modules: Iterable[str] = _FOR_IMAGES) -> None:
    if missing := [name for name in modules if not importlib.util.find_spec(name)]:
        raise InputError(
            f"{place}: needs {', '.join(missing)}, which {'is' if len(missing) == 1 else 'are'} "
            "not installed; install polyhoop-mpi with its `image` extra"
        )
