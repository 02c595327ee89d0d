"""log.csv: a row of figures every so many steps. Only rank 0 touches it."""

import csv
import io
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from polyhoop_mpi._disk.files import reason, refresh, replacing, reporting
from polyhoop_mpi._errors import InputError


def _text(rows: list[list[str]]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


def _whole_rows(path: Path) -> list[list[str]]:
    """With the header. A kill may have cut the last line short."""
    refresh(path)
    try:
        text = path.read_text("utf-8-sig", "replace").rpartition("\n")[0]
        return [row for row in csv.reader(io.StringIO(text)) if row]
    except (OSError, csv.Error) as error:
        cause = reason(error) if isinstance(error, OSError) else error
        raise InputError(f"{path}: cannot be read: {cause}") from None


def read_log(path: Path) -> dict[str, np.ndarray]:
    if not path.exists():
        raise InputError(f"{path}: is not there; a run writes it if log_every is above 0")
    header, *rows = _whole_rows(path) or [[]]
    try:
        table = np.array(rows, float).reshape(len(rows), len(header))
    except ValueError:
        raise InputError(
            f"{path}: is damaged: not every row has a number for each column"
        ) from None
    return dict(zip(header, table.T.copy(), strict=True))


class LogFile:
    def __init__(self, path: Path, last_step: int | None) -> None:
        """Keep the rows up to `last_step`: the run is about to make the others again."""
        self._path, self.last_step = path, -1
        self._columns: list[str] = []
        if last_step is not None and path.exists():
            header, *rows = _whole_rows(path) or [[]]
            rows = [row for row in rows if row[0].isdecimal() and int(row[0]) <= last_step]
            self._replace(header, rows)
            self.last_step = int(rows[-1][0]) if rows else -1

    def _replace(self, header: list[str], rows: list[list[str]]) -> None:
        with replacing(self._path) as temporary:
            temporary.write_text(_text([header, *rows]), "utf-8", "replace")
        self._columns = header

    def append(self, row: Mapping[str, float]) -> None:
        if new := [name for name in row if name not in self._columns]:  # such as a new type of wall
            rows = _whole_rows(self._path)[1:] if self._columns else []
            self._replace(self._columns + new, [old + ["nan"] * len(new) for old in rows])
        with reporting(self._path), self._path.open("a") as file:
            file.write(_text([[str(row.get(name, "nan")) for name in self._columns]]))
        self.last_step = int(row["step"])

    def sync(self) -> None:
        """Before a frame, since a run that resumes from it will not make the earlier rows again."""
        if self._columns:
            with reporting(self._path), self._path.open("a") as file:
                os.fsync(file.fileno())
