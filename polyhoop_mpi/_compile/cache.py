"""Compiled kernels on disk, keyed on all the source that went into them.

Numba's own cache misses edits to a callee in another file, and trusts damaged files.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from polyhoop_mpi._disk.files import refresh

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from polyhoop_mpi([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_BYTES = hashlib.sha256().digest_size

# Called with a kernel's name just before it is compiled.
compile_listeners: list[Callable[[str], None]] = []


def cache_folder() -> Path:
    if chosen := os.environ.get("POLYHOOP_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "polyhoop-mpi")


@functools.cache
def _source(path: Path) -> str:
    return path.read_text(encoding="utf-8")


@functools.cache
def _package_files() -> frozenset[Path]:
    """Listed once, since every look at a cluster's file system is a message."""
    return frozenset(_PACKAGE.rglob("*.py"))


@functools.cache
def _imported_files(path: Path) -> frozenset[Path]:
    candidates = set()
    for module, names in _IMPORT.findall(_source(path)):
        base = _PACKAGE.joinpath(*module.split("."))
        candidates |= {base, *(base / name for name in re.findall(r"\w+", names))}
    return _package_files() & {candidate.with_suffix(".py") for candidate in candidates}


@functools.cache
def _source_digest(path: Path) -> str:
    """A digest of a file and of every file of the package that it imports, at any remove."""
    found, pending = {path}, [path]
    while pending:
        fresh = _imported_files(pending.pop()) - found
        found |= fresh
        pending += fresh
    return hashlib.sha256("".join(_source(file) for file in sorted(found)).encode()).hexdigest()


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:  # another node may have written it since this one last looked
        refresh(path)
        return path.read_bytes()


class _Cache(caching.NullCache):
    """One self-checking file for each signature. There is no index for ranks to fight over."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        self._digest = _source_digest(Path(function.__code__.co_filename))

    def _path(self, signature: Any, codegen: Any) -> Path:
        build = (sys.version, numba.__version__, numba.config.BOUNDSCHECK, codegen.magic_tuple())
        key = hashlib.sha256(repr((self._digest, str(signature), build)).encode()).hexdigest()
        return cache_folder() / f"{self._name}-{key[:32]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):  # whatever cannot be loaded is compiled again
            stored = _read(self._path(sig, target_context.codegen()))
            digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(payload).digest() == digest:
                rtsys.initialize(target_context)
                parts = serialize.pickle.loads(payload)
                return compiler.CompileResult._rebuild(target_context, *parts)
        for listener in compile_listeners:
            listener(self._name)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            return
        payload = serialize.dumps(cres._reduce())
        path = self._path(sig, cres.codegen)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)
        except OSError:  # a cache that cannot be written only costs time
            with contextlib.suppress(OSError):
                draft.unlink()


def enable_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    dispatcher._cache = _Cache(function)
