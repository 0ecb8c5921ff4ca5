"""The container: a zip file of `manifest.json` and NumPy arrays. It is written atomically, and never unpickled."""

import contextlib
import errno
import functools
import io
import json
import os
import stat
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from emjax._errors import InputError

VERSION = 6
#: The most that a file may unpack to, and the most that its manifest may.
MAX_BYTES, _MAX_MANIFEST = 2**34, 2**26
_MANIFEST = "manifest.json"
_KINDS = "biuf"  # of NumPy's: booleans, integers and floats
_HEADER_BYTES = 1024  # more than an array's header takes, with the most axes that NumPy allows


def read_path(path: Any, argument: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{argument} must be a file's path; got {type(path).__name__}.")
    return Path(path).expanduser()


def write(path: Path, kind: str, manifest: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Whatever stops it, the path holds either its old contents or all the new.

    What `read` would refuse is not written.
    """
    text = json.dumps({"format": "emjax", "version": VERSION, "kind": kind, **manifest})
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    if (
        sum(a.nbytes + _HEADER_BYTES for a in arrays.values()) + len(text) > MAX_BYTES
        or len(text) > _MAX_MANIFEST
    ):
        raise InputError(
            f"This {kind} is above the limit of {MAX_BYTES >> 30} GiB for a file, or of {_MAX_MANIFEST >> 20} MiB "
            "for its manifest."
        )
    for name, array in arrays.items():
        if array.dtype.kind not in _KINDS:
            raise InputError(f"{name} is an array of {array.dtype}, which a file cannot hold.")
    try:
        with _replacing(Path(os.path.realpath(path))) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_MANIFEST), text)
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of the old one, with its permissions, once it is safely on the disk."""
    old = _regular_file(path) if os.path.lexists(path) else None
    if old is not None and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    partial = path.with_name(f".{uuid.uuid4().hex}.emjax-partial")
    try:
        # Until it has the old file's owner and mode, nobody else may open it.
        with open(partial, "xb", opener=functools.partial(os.open, mode=0o600 if old else 0o666)) as file:
            yield file
            file.flush()
            if old is not None:
                _take_over(partial, old)
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    # The new name is in the folder, which has a buffer of its own. Some systems cannot open or sync one.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _take_over(path: Path, old: os.stat_result) -> None:
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):  # only root may give a file away
            os.chown(path, owner, group)
    # The old group's rights must not pass to another group.
    os.chmod(path, stat.S_IMODE(old.st_mode) & ~(0 if path.stat().st_gid == old.st_gid else stat.S_IRWXG))


def _regular_file(path: Path) -> os.stat_result:
    """Its status. A device must not be replaced, and opening a pipe could wait for ever."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise OSError(errno.EINVAL, "it is not a regular file")
    return status


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The manifest and the arrays."""
    try:
        _regular_file(path)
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
    if dtype.kind not in _KINDS:
        raise ValueError(f"an array of {dtype}")
    return np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape, order="F" if by_column else "C")
