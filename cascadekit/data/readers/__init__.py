"""Read a log file into named columns. The format is told from the content, and nothing is evaluated."""

from __future__ import annotations

import dataclasses
import importlib
import os
import stat
import zipfile
from pathlib import Path
from typing import Any

from cascadekit.data.columns import Log
from cascadekit.data.readers.limits import MAX_BYTES, require_small_archive, require_within
from cascadekit.data.readers.options import Options
from cascadekit.errors import ArgumentError, DataError, FileError

_EXPORT = "Export the log as CSV, xlsx, npz or MAT."
_HDF5 = b"\x89HDF\r\n\x1a\n"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
    b"TDSm": "a TDMS file",
    b"\x80\x04\x95": "a pickle, which is never loaded because it can run code",
    b"\x80\x05\x95": "a pickle, which is never loaded because it can run code",
    b"version https://git-lfs": "a Git LFS pointer, not the file that it points to",
}


def read_log(path: str | os.PathLike[str], **reader_options: Any) -> Log:
    """Return the columns of the file at `path`. `reader_options` are the fields of `Options`."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"The path is a {type(path).__name__}. Give the name of a file.")
    known = [field.name for field in dataclasses.fields(Options)]
    if unknown := sorted(set(reader_options) - set(known)):
        raise ArgumentError(f"There is no reader option {unknown[0]!r}. Use one of {', '.join(known)}.")
    options = Options(**reader_options)
    file = Path(os.path.expanduser(path))
    head, size = _opening(file)
    try:
        require_within(size, MAX_BYTES, "bytes")
        log: Log = importlib.import_module(f"{__name__}.{_reader(file, head)}").read(file, options)
    except DataError as cause:
        raise DataError(f"Cannot read {file}. {cause}") from None
    except ImportError as cause:
        raise FileError(f"Cannot read {file} without the package {cause.name}. Install it.") from None
    except Exception as cause:  # each library has its own ways to fail on a damaged file
        detail = f"{type(cause).__name__}: {str(cause)[:200]}"
        raise DataError(f"Cannot read {file}. It is damaged or cut short ({detail}). Export it again.") from None
    if not log.columns:
        raise DataError(" ".join([f"Cannot read {file}. It holds no rows of numbers.", *log.notes, _EXPORT]))
    return log


def _opening(file: Path) -> tuple[bytes, int]:
    try:
        status = file.stat()
        if stat.S_ISREG(status.st_mode):
            with file.open("rb") as stream:
                return stream.read(1024), status.st_size
        reason = "it is not a regular file"
    except (OSError, ValueError) as cause:
        reason = getattr(cause, "strerror", None) or str(cause)
    raise FileError(f"Cannot open {file}: {reason}. Give the path of a log file that you may read.")


def _reader(file: Path, head: bytes) -> str:
    """Return the name of the module that reads a file which begins with `head`."""
    if not head:
        raise DataError("It is empty. Export it again.")
    for mark, kind in _FOREIGN.items():
        if head.startswith(mark):
            raise DataError(f"It is {kind}. {_EXPORT}")
    if head.startswith(b"PK\x03\x04") or head.startswith(b"PK\x05\x06"):
        return _archive_reader(file)
    if head.startswith(b"\x93NUMPY"):
        return "npz"
    if _HDF5 in (head[:8], head[512:520]) or head.startswith(b"MATLAB 7.3 MAT"):
        return "mat73"
    version_4 = file.suffix.lower() == ".mat" and 0 in head[:4]
    if version_4 or head.startswith(b"MATLAB 5.0 MAT") or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "mat5"
    return "text"


def _archive_reader(file: Path) -> str:
    with zipfile.ZipFile(file) as archive:
        require_small_archive(archive)
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if all(name.endswith(".npy") for name in names):
        return "npz"
    raise DataError(f"It is a zip archive, but neither a workbook nor an npz file. {_EXPORT}")
