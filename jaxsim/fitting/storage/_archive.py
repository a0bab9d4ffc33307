"""The container of a saved result: a zip of one JSON document and its arrays."""

import contextlib
import io
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxsim.errors import DataError

FORMAT, VERSION, DOCUMENT = "jaxsim.result", 1, "result.json"


def _release() -> str:
    try:
        return metadata.version("jaxsim-econ")
    except metadata.PackageNotFoundError:
        return "unknown"


def write(file: IO[bytes], document: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    header = {"format": FORMAT, "version": VERSION, "release": _release()}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(DOCUMENT, json.dumps({**header, **document}, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file that takes the place of ``path`` once it is whole and on the disk."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    is_folder = target.is_dir() or not os.path.basename(path)
    if is_folder or (target.exists() and not target.is_file()):
        kind = IsADirectoryError if is_folder else FileExistsError
        raise kind(f"Cannot save to {path}: it is not a regular file. Give the name of a file.")
    draft = target.with_name(f".jaxsim-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def refusing_damage(name: str) -> Iterator[None]:
    """Bad bytes fail in many ways, inside zlib, NumPy or pandas, and all mean the same."""
    try:
        yield
    except Exception as error:
        raise DataError(
            f"{name} is truncated or damaged ({type(error).__name__}: {error}). Copy it again "
            "from its source, or save the result again."
        ) from error


def read(file: IO[bytes], name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = DataError(
        f"{name} is not a saved jaxsim result. jaxsim.load opens only what result.save wrote, "
        "and never a pickle."
    )
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise foreign
    with refusing_damage(name):
        archive = zipfile.ZipFile(file)
        document = json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive.namelist() else None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise foreign
    with refusing_damage(name):
        is_newer = document["version"] > VERSION
    if is_newer:
        raise DataError(
            f"{name} has format version {document['version']}, from jaxsim release "
            f"{document.get('release')!r}, but this release reads up to version {VERSION}. "
            "Upgrade jaxsim to open it."
        )
    with refusing_damage(name):
        # Reading a member whole is what makes zipfile check its checksum.
        return document, {
            member: np.lib.format.read_array(io.BytesIO(archive.read(member)), allow_pickle=False)
            for member in archive.namelist()
            if member.endswith(".npy")
        }
