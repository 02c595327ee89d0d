"""Joining pictures of one size into a movie."""

import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from PIL import Image

from polyhoop_mpi._disk.files import refresh, replacing
from polyhoop_mpi._errors import SimulationError

_PALETTE_SAMPLES = 5


def write_movie(path: Path, pictures: Sequence[Path], fps: float) -> None:
    refresh(pictures[0])  # other nodes drew some of them
    with replacing(path) as temporary:
        if path.suffix.lower() == ".mp4":
            if complaint := _encode_mp4(temporary, pictures, fps):
                raise SimulationError(f"{path}: ffmpeg failed: {complaint}")
        else:
            images = _in_one_palette(pictures)
            # GIF counts in hundredths of a second. The last picture stays up before the loop.
            durations = [10 * max(2, round(100 / fps))] * len(pictures)
            durations[-1] += 1000
            next(images).save(
                temporary, "gif", save_all=True, append_images=images, duration=durations, loop=0
            )


def _load(path: Path) -> Image.Image:
    with Image.open(path) as image:
        return image.convert("RGB")


def _in_one_palette(pictures: Sequence[Path]) -> Iterator[Image.Image]:
    """A palette of its own for each picture would make the colours flicker."""
    samples = [_load(path) for path in pictures[:: -(len(pictures) // _PALETTE_SAMPLES + 1)]]
    width, height = samples[0].size
    sheet = Image.new("RGB", (width, height * len(samples)))
    for row, sample in enumerate(samples):
        sheet.paste(sample, (0, row * height))
    palette = sheet.quantize(255, Image.Quantize.MAXCOVERAGE)
    # Pillow matches colours only roughly, which would leave the background grey.
    shades = bytearray(palette.getpalette() or ())
    white = Image.new("RGB", (1, 1), "white").quantize(palette=palette).tobytes()[0]
    shades[3 * white : 3 * white + 3] = (255, 255, 255)
    for path in pictures:
        image = _load(path).quantize(palette=palette, dither=Image.Dither.NONE)
        image.putpalette(bytes(shades))
        yield image


def _encode_mp4(path: Path, pictures: Sequence[Path], fps: float) -> str | None:
    """Returns ffmpeg's last words if it fails."""
    source = ["-f", "image2pipe", "-framerate", str(fps), "-i", "-"]
    target = ["-pix_fmt", "yuv420p", "-crf", "18", "-f", "mp4", str(path.absolute())]
    command = ["ffmpeg", "-loglevel", "error", *source, *target]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as ffmpeg:
        assert ffmpeg.stdin is not None
        with suppress(BrokenPipeError):
            for picture in pictures:
                with open(picture, "rb") as file:
                    shutil.copyfileobj(file, ffmpeg.stdin)
        words = ffmpeg.communicate()[1].decode(errors="replace").strip().splitlines()
    return None if ffmpeg.returncode == 0 else (words or ["no reason given"])[-1]
