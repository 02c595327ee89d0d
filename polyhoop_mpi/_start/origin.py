"""Where a simulation starts: its case, and the polygons that the case names."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Literal

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.reader import load_case, read_case_file
from polyhoop_mpi._disk.files import refresh
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._io.frames import names
from polyhoop_mpi._io.frames.restart import frame_source, read_header
from polyhoop_mpi._io.off.decimals import load_number_kernel
from polyhoop_mpi._parallel.communicator import Communicator, serial
from polyhoop_mpi._start.capacity import require_room
from polyhoop_mpi._start.catalog import example_path
from polyhoop_mpi._start.generators.generate import default_cell, generate
from polyhoop_mpi._start.off_input import read_off
from polyhoop_mpi._start.overlaps import Edge, common_edge, describe_common_edge
from polyhoop_mpi._start.populate import candidates_of, populate
from polyhoop_mpi._start.sources import adopted_source, starting_source
from polyhoop_mpi._state.ensemble import Outlines, Source
from polyhoop_mpi._state.tidying import tidy

Kind = Literal["case", "outlines", "frame"]
_KINDS: dict[str, Kind] = {".toml": "case", ".off": "outlines", names.SUFFIX: "frame"}
_OFF_START = re.compile(rb"(?:\s|#[^\n]*\n)*+(?:[A-Z]{0,4}OFF\b|[0-9])")
_SMALL_PACKING = [
    {"kind": "circles", "name": "room", "radius": 3},
    {"kind": "packing", "inside": "room", "count": 2, "radius": 0.5},
]


@dataclass(frozen=True)
class Origin:
    case: Case
    label: str | None = None  # where the case came from, if not from defaults and settings alone
    warnings: tuple[str, ...] = ()
    arrays: tuple[list[Outlines], int] | None = None  # this rank's share, and the number in all

    def describe_input(self) -> str:
        parts = ["arrays"] if self.arrays else [shown(self.case.input)] if self.case.input else []
        if kinds := dict.fromkeys(table["kind"] for table in self.case.generate):
            parts.append(f"generated ({', '.join(kinds)})")
        return " and ".join(parts) or "one cell, a regular 40-gon of radius 1"


def shown(path: Path) -> str:
    with suppress(ValueError, OSError):
        return str(path.relative_to(Path.cwd()))
    return str(path)


def from_example(name: str, overrides: Mapping[str, object]) -> Origin:
    return Origin(load_case(example_path(name), overrides), f"the example {name}")


def from_path(path: Path | None, overrides: Mapping[str, object]) -> Origin:
    if path is None:
        return Origin(load_case(None, overrides))
    kind = kind_of(path)
    if kind == "case":
        case = load_case(path, overrides)
        warning = f"{path}: sets no key, as it is empty or all comments, so the defaults apply"
        return Origin(case, str(path), (warning,) * (not read_case_file(path).value))
    if any(key.strip().lower() == "input" for key in overrides):
        raise InputError(f"{path}: is the input already, so `input` cannot be set too")
    overrides = {**overrides, "input": path.absolute()}
    if kind == "outlines":
        return Origin(load_case(None, overrides))
    stored = read_header(path).case
    base = dataclasses.replace(
        without_code(stored), input=None, scale=1.0, generate=(), max_polygons=0
    )
    case = load_case(None, overrides, base)
    kept = [force.function for force in case.forces]
    warnings = tuple(
        f"{path} was made with the force {force.function!r}, which is left out, since a frame "
        "never runs code; to keep it, name it and this frame in a case file"
        for force in stored.forces
        if not force.builtin and force.function not in kept
    )
    return Origin(case, f"stored in {path}", warnings)


def from_run_folder(folder: Path, overrides: Mapping[str, object]) -> Origin | None:
    """The case of the run in `folder`, if there is one."""
    refresh(folder)
    if not folder.is_dir():
        return None
    states = list(names.list_frames(folder).values())
    states += [folder / names.CHECKPOINT] * (folder / names.CHECKPOINT).exists()
    for path in reversed(states * 2):  # a read error may pass
        try:
            stored = read_header(path).case
        except InputError:
            continue  # opening the folder reports it
        case = load_case(None, overrides, without_code(stored))
        for force in stored.forces:
            if not force.builtin and force.function not in [f.function for f in case.forces]:
                remedy = "name its case file too" if force.file else "run its Python script again"
                raise InputError(
                    f"{path}: this run uses the force {force.function!r}, and a frame never runs "
                    f"code; to resume, {remedy}"
                )
        return Origin(case, f"stored in {path}")
    return None


def without_code(stored: Case) -> Case:
    """Frames are passed around as data, so no file that one names is ever run."""
    return dataclasses.replace(stored, forces=tuple(f for f in stored.forces if f.builtin))


def kind_of(path: Path) -> Kind:
    """By its suffix, or else by how it begins."""
    if path.suffix.lower() == ".vtp":
        raise InputError(f"{path}: a VTP file cannot start a run; use the {names.SUFFIX} frame")
    refresh(path)
    try:
        if path.is_dir():
            raise InputError(
                f"{path}: is a folder; name a case file, an OFF file or a frame, or go on with "
                f"the run in it by --resume --out {path}"
            )
        if path.suffix.lower() in _KINDS or not path.is_file():
            return _KINDS.get(path.suffix.lower(), "case")
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if start.startswith(b"\x89HDF"):
        return "frame"
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")  # UTF-16, byte-order marks
    return "outlines" if _OFF_START.match(text) else "case"


def build_source(origin: Origin, comm: Communicator) -> Source:
    """Collective. Read or generate this rank's share of the starting state."""
    case, kind = origin.case, None
    with comm.agreeing():
        kind = kind_of(case.input) if case.input else None
    if case.scale != 1 and (kind == "frame" or not (kind or origin.arrays)):
        raise InputError(
            f"{case.place('scale')}: scale acts on an OFF file or on arrays, and this run starts "
            f"from {'a frame' if kind else 'neither'}"
        )
    if case.input and kind == "frame":
        source = _adopt_frame(case.input, case, comm)
    else:
        read, total = (
            read_off(case.input, comm, case.rigid) if case.input else origin.arrays or ([], 0)
        )
        source = _fresh_source(read, total, case, comm)
    require_room(source, case, comm, str(case.input or case.place("l_max")))
    return source


def _adopt_frame(path: Path, case: Case, comm: Communicator) -> Source:
    if case.generate:
        raise InputError(
            f"{case.place('generate')}: a run that starts from a frame cannot generate polygons "
            "too; export the frame as an OFF file, and use that as input"
        )
    source = frame_source(path, comm)
    with comm.agreeing():
        header = read_header(path)
        stored = header.case
    return adopted_source(source, stored, case, header.time, comm)


def _fresh_source(read: Sequence[Outlines], total: int, case: Case, comm: Communicator) -> Source:
    if not total and not case.generate:
        read, total = [default_cell()] if comm.rank == 0 else [], 1
    places = {0: str(case.input or "from_arrays")}
    generated, count = generate(case, comm, total, places)

    def parts() -> Iterator[Outlines]:
        scaled = (dataclasses.replace(part, points=part.points * case.scale) for part in read)
        return chain(scaled, generated())

    def place_of(edge: Edge) -> str:
        return places[max(first for first in places if first <= edge.polygon)]

    is_checked = case.input and not count  # by its reader, which can name the lines
    if not is_checked and (edges := common_edge(parts, case.rigid, comm)):
        first, last = map(place_of, edges)
        cause = describe_common_edge(*edges, f" ({first})" * (first != last))
        raise InputError(f"{last}: {cause}")
    return starting_source(parts, case, total + count, comm)


def load_input_kernels(origin: Origin) -> None:
    """Compile, or load, the kernels that make outlines and turn them into polygons."""
    if origin.case.input:
        load_number_kernel()
    if origin.case.generate:
        generate(load_case(None, {"generate": _SMALL_PACKING}), serial())
    cell = default_cell()
    case = load_case(None, {"alpha": {"law": "normal", "mean": 1, "std": 1}})
    candidates_of(cell, case)
    populate(tidy(cell.points, cell.sizes, cell.phase, cell.ids, str), case, 1)
