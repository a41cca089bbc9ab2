"""Files that are whole or absent, and archives of arrays that say what they are."""

import contextlib
import json
import os
import tokenize
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

PathLike = str | os.PathLike[str]
HEADER = "header"
_DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError, NotImplementedError)


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that replaces `path` only once it is complete and on the disk."""
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {path.parent} first")
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an `.npz` archive whose member `header` is JSON."""
    members: dict[str, Any] = {HEADER: np.array(json.dumps(header)), **arrays}
    with atomic(path) as file:
        np.savez(file, **members)


def read_archive(path: PathLike, kind: str, version: int) -> tuple[Any, dict[str, np.ndarray]]:
    """The header and arrays of an archive of that `kind`, in a format up to `version`."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop(HEADER)))
            found, newer = header["format"], header["version"] > version
        except (*_DAMAGE, OSError, RuntimeError, SyntaxError, tokenize.TokenError):
            raise ValueError(f"{path} is not a {kind}, or is cut short or damaged") from None
    if found != kind:
        raise ValueError(f"{path} is a {found}, not a {kind}")
    if newer:
        raise ValueError(f"{path} has format version {header['version']}; upgrade jax-meabc")
    return header, arrays
