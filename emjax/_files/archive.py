"""The container: a zip file of `manifest.json` and NumPy arrays. It is written atomically, and never unpickled."""

import contextlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from emjax._errors import InputError

VERSION = 1
#: The most that a file may unpack to, and the most that its manifest may.
MAX_BYTES, _MAX_MANIFEST = 2**34, 2**26
_MANIFEST = "manifest.json"


def read_path(path: Any, argument: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{argument} must be a file's path; got {type(path).__name__}.")
    return Path(path).expanduser()


def write(path: Path, kind: str, manifest: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Whatever stops it, the path holds either its old contents or all the new."""
    path = path.resolve()
    text = json.dumps({"format": "emjax", "version": VERSION, "kind": kind, **manifest})
    if sum(np.asarray(array).nbytes + 256 for array in arrays.values()) + len(text) > MAX_BYTES:
        raise InputError(f"This {kind} is above the limit of {MAX_BYTES >> 30} GiB for a file.")
    partial = path.with_name(f".{uuid.uuid4().hex}.emjax-partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_MANIFEST), text)
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The manifest and the arrays."""
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    with file, intact(path), zipfile.ZipFile(file) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        if sum(sizes.values()) > MAX_BYTES or sizes.pop(_MANIFEST) > _MAX_MANIFEST:
            raise InputError(
                f"{path} is above the limit of {MAX_BYTES >> 30} GiB, or its manifest is too large."
            )
        manifest = json.loads(archive.read(_MANIFEST))
        _check_header(path, manifest, kind)
        return manifest, {name.removesuffix(".npy"): _array(archive.read(name)) for name in sizes}


@contextlib.contextmanager
def intact(path: Path) -> Iterator[None]:
    """Any failure to make sense of a file's contents means that it is damaged."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not an emjax file ({error!r}).") from error


def _check_header(path: Path, manifest: Any, kind: str) -> None:
    if manifest["format"] != "emjax" or manifest["version"] < 1:
        raise ValueError("unknown format")
    if manifest["version"] > VERSION:
        raise InputError(
            f"{path} has format version {manifest['version']}, from a newer emjax. This one reads up to "
            f"version {VERSION}: upgrade it."
        )
    if manifest["kind"] != kind:
        raise InputError(f"{path} holds a {manifest['kind']}, not a {kind}.")


def _array(content: bytes) -> np.ndarray:
    """The header is not trusted with an allocation: the array is a view of the bytes that are there."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"an array of {dtype}")
    return np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape, order="F" if by_column else "C")
