"""The examples that ship with the package. Each is one case file, with its description on top."""

from pathlib import Path

from polyhoop_mpi._case.entry import suggestion
from polyhoop_mpi._errors import InputError

FOLDER = Path(__file__).with_name("examples")
# The paper's systems in the order of its figures, then our own.
NAMES = (
    *("tissue", "migration", "vesicles", "floppy", "bands", "foam", "emulsion", "hourglass"),
    *("organ", "growth", "honeycomb", "sorting", "motile"),
)


def example_path(name: str) -> Path:
    if name not in NAMES:
        raise InputError(f"there is no example '{name}'; {suggestion(name, NAMES)}")
    return FOLDER / f"{name}.toml"


def examples() -> dict[str, str]:
    """The name and the one-line description of each example."""
    return {
        name: example_path(name).read_text("utf-8").partition("\n")[0].removeprefix("# ")
        for name in NAMES
    }


def write_example(name: str, folder: Path | str) -> Path:
    """Write an example as `folder`/case.toml, never over an existing one, and return that path."""
    content = example_path(name).read_bytes()
    target = Path(folder) / "case.toml"
    try:
        if target.parent.exists() and not target.parent.is_dir():
            raise InputError(f"{target.parent}: is a file, not a folder")
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            file.write(content)
    except FileExistsError:
        raise InputError(f"{target}: exists already; move it, or name another folder") from None
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}") from None
    return target
