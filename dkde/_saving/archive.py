"""The saved form of an estimator: named arrays, in one ``.npz`` file or in a pickle."""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from .._data.limits import require_memory
from .files import replacing

FORMAT = "dkde"
VERSION = 4
Arrays = dict[str, np.ndarray]
Path = str | bytes | os.PathLike
_DTYPES = {np.dtype(order + code) for order in "<>" for code in ("f4", "f8", "i8", "u1")}
_ZIP_START = b"PK\x03\x04"
_PICKLE_START = b"\x80"
# Limits on what a file may ask to have read, far above what any release writes.
_MOST_MEMBERS = 32
_LARGEST_HEADER = 2**24
# Bytes read at a time.
_PIECE = 2**24
# The place in a zip entry of the lengths of its two variable fields.
_NAME_LENGTHS = 26
# Deflate cannot expand data more than this.
_MOST_INFLATION = 1032
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError, EOFError, KeyError, NotImplementedError,
    OverflowError, RecursionError, RuntimeError, SyntaxError, TypeError, ValueError, AttributeError, IndexError,
)  # fmt: skip


class ArchiveError(ValueError):
    """A saved estimator cannot be opened, for the reason given."""


def pack(header: dict[str, Any], arrays: Arrays) -> Arrays:
    """Return the members of an archive: the arrays, little-endian, and the header as UTF-8 JSON."""
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, allow_nan=False)
    members = {name: array.astype(array.dtype.newbyteorder("<"), copy=False) for name, array in arrays.items()}
    return {"header": np.frombuffer(text.encode(), np.uint8), **members}


def unpack(members: Arrays, source: str) -> dict[str, Any]:
    """Return an archive's header, after checking its format and version."""
    text = members.get("header")
    if text is None or text.dtype != np.uint8 or text.size > _LARGEST_HEADER:
        raise ArchiveError(f"{source} is not a dkde file: it has no dkde header")
    header = json.loads(text.tobytes())
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ArchiveError(f"{source} is not a dkde file: its header names another format")
    if type(header["version"]) is not int or header["version"] < 1:
        raise ValueError(f"its version is {header['version']!r}")
    if header["version"] > VERSION:
        raise ArchiveError(
            f"{source} has format version {header['version']}, which is newer than version {VERSION} that this "
            "release reads; upgrade dkde"
        )
    return header


@contextlib.contextmanager
def reporting_damage(source: str) -> Iterator[None]:
    """Turn any exception that damaged content can cause into an `ArchiveError` that names the source."""
    try:
        yield
    except (ArchiveError, MemoryError):
        raise
    except _DAMAGE as error:
        raise ArchiveError(f"{source} is damaged: {type(error).__name__}: {error}") from error


def write(path: Path, members: Arrays) -> None:
    """Write an archive to a path."""
    with replacing(path) as file:
        np.savez(file, **members)  # type: ignore[arg-type]


def _read_member(
    archive: zipfile.ZipFile, info: zipfile.ZipInfo, file_size: int, mapped: BinaryIO | None = None
) -> np.ndarray:
    """Read one array, or check it and map it from a file. Nothing is allocated for bytes that the file lacks."""
    inflation = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: _MOST_INFLATION}[info.compress_type]
    if info.file_size > inflation * file_size or not 0 <= info.header_offset < file_size:
        raise ValueError(f"{info.filename} does not fit in the file")
    with archive.open(info) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{info.filename} has an unknown array layout")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        size = math.prod(shape) * dtype.itemsize
        if dtype not in _DTYPES or min(shape, default=0) < 0 or size != info.file_size - member.tell():
            raise ValueError(f"{info.filename} does not hold the array of plain numbers that it declares")
        if mapped is not None and info.compress_type == zipfile.ZIP_STORED and size > _PIECE:
            member.seek(0)
            while member.read(_PIECE):  # reaching the end checks the CRC
                pass
            mapped.seek(info.header_offset + _NAME_LENGTHS)
            end = sum(struct.unpack("<HH", mapped.read(4))) + mapped.tell() + info.file_size
            return np.memmap(mapped, dtype, "r", end - size, shape, "F" if fortran else "C")
        require_memory(size, "the file")
        data = bytearray(size)
        for start in range(0, size, _PIECE):
            memoryview(data)[start : start + _PIECE] = member.read(_PIECE)
        member.read(1)
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")


def _read_members(file: BinaryIO, source: str) -> Arrays:
    start = file.read(4)
    if start.startswith(_PICKLE_START):
        raise ArchiveError(f"{source} is not a dkde file. It may be a pickle; if you trust it, use pickle.load")
    if start != _ZIP_START:
        raise ArchiveError(f"{source} is {'truncated' if _ZIP_START.startswith(start) else 'not a dkde file'}")
    if not zipfile.is_zipfile(file):
        raise ArchiveError(f"{source} is truncated: the end of the archive is missing")
    size = file.seek(0, io.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        infos = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if "header" not in infos or len(infos) > _MOST_MEMBERS:
            raise ArchiveError(f"{source} is not a dkde file: it has no dkde header")
        members = {"header": _read_member(archive, infos.pop("header"), size)}
        unpack(members, source)  # a newer file is named as newer, whatever else it holds
        return members | {name: _read_member(archive, info, size, file) for name, info in infos.items()}


def read(path: Path) -> Arrays:
    """Read an archive's members. Large ones are mapped, so that their reader holds the only copy in memory."""
    source = os.fsdecode(path)
    with open(path, "rb") as file, reporting_damage(source):
        try:
            return _read_members(file, source)
        except OSError as error:  # a seek to a damaged offset
            raise ValueError(error) from error
