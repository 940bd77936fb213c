"""Read a log file into named columns. The format is told from the content, and nothing is evaluated.

Text is UTF-8, -16 or -32, or else its names are matched in the common code pages. Columns with the same header are
`x[0]`, `x[1]`. Of a workbook, the sheet that has the columns is read, but not a summary of under ten rows. JSON tables
that all have them are separate records. A MATLAB object of an unknown class is listed as not read.
"""

from __future__ import annotations

import dataclasses
import importlib
import io
import numbers
import os
import stat
import zipfile
from collections.abc import Iterable, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from cascadekit.data.columns import Log
from cascadekit.data.readers.limits import MAX_BYTES, MAX_COLUMNS, require_within
from cascadekit.errors import ArgumentError, DataError, FileError

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_EXPORT = "Export the log as CSV, JSON, xlsx, npz or MAT."
_HDF5 = b"\x89HDF\r\n\x1a\n"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF document",
    b"\x89PNG": "an image, not text",
    b"TDSh": "the index of a TDMS file, not the file itself",
    b"#ROSBAG": "a ROS bag, whose topics can be exported as one CSV file each",
    b"\x80\x04\x95": "a pickle, which is never loaded because it can run code",
    b"\x80\x05\x95": "a pickle, which is never loaded because it can run code",
    b"version https://git-lfs": "a Git LFS pointer, not the file that it points to",
}
_INSTRUMENTS = {
    b"PAR1": "parquet",
    b"TDSm": "tdms",
    b"MDF     ": "mdf",
    b"UnFinMF ": "mdf",
    b"ULog\x01\x12\x35": "ulog",
}


@dataclasses.dataclass(frozen=True)
class Options:
    """The reader options of `DataSet.from_file`. None leaves the matter to the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0
    sheet: str | int | None = None
    channels: str | None = None

    def __post_init__(self) -> None:
        one_character = isinstance(self.delimiter, str) and len(self.delimiter) == 1
        demands = {
            "encoding": (self.encoding is None or _is_encoding(self.encoding), "a name such as 'cp1252'"),
            "delimiter": (self.delimiter is None or one_character, "one character, ' ' for any white space"),
            "decimal": (self.decimal in (None, ".", ","), "'.' or ','"),
            "skip_rows": (isinstance(self.skip_rows, numbers.Integral) and self.skip_rows >= 0, "a count"),
            "sheet": (isinstance(self.sheet, str | int | None), "a name, or a position from 0"),
            "channels": (self.channels in (None, "rows", "columns"), "'rows' or 'columns'"),
        }
        for name, (met, remedy) in demands.items():
            if not met:
                raise ArgumentError(f"{name} is {getattr(self, name)!r}. Give {remedy}.")


def _is_encoding(name: str) -> bool:
    try:
        "0".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True


def read_logs(paths: Paths, **reader_options: Any) -> list[Log]:
    """Return the log in each of one or more files."""
    listed = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str | bytes | io.IOBase) else [paths]
    if not listed:
        raise ArgumentError("The list of files is empty. Give the name of a file, or a list of one or more.")
    logs = [read_log(path, **reader_options) for path in listed]
    for one, other in combinations(logs, 2):
        if os.path.samefile(os.path.expanduser(one.path), os.path.expanduser(other.path)):
            raise ArgumentError(f"The file {other.path} is given twice. Give each file once.")
    return logs


def read_log(path: Any, **reader_options: Any) -> Log:
    """Return the columns of the file at `path`. `reader_options` are the fields of `Options`."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"The path is a {type(path).__name__}. Give the name of a file.")
    known = [field.name for field in dataclasses.fields(Options)]
    if unknown := sorted(set(reader_options) - set(known)):
        raise ArgumentError(f"There is no reader option {unknown[0]!r}. Use one of {', '.join(known)}.")
    options = Options(**reader_options)
    file = Path(os.path.expanduser(path))
    head, size = _opening(file)
    reader = ""
    try:
        require_within(size, MAX_BYTES, "bytes")
        reader = _reader(file, head, options)
        log: Log = importlib.import_module(f"{__name__}.{reader}").read(file, options)
    except DataError as cause:
        raise DataError(f"Cannot read {file}. {cause}") from None
    except ImportError as cause:
        extra = ", or all the formats: pip install 'cascadekit[formats]'" if reader in _INSTRUMENTS.values() else ""
        package = (cause.name or reader).partition(".")[0]
        raise FileError(f"Cannot read {file} without the package {package}. Install it{extra}.") from None
    except Exception as cause:  # each library has its own ways to fail on a damaged file
        detail = f"{type(cause).__name__}: {str(cause)[:200]}"
        raise DataError(f"Cannot read {file}. It is damaged or cut short ({detail}). Export it again.") from None
    if not log.columns:
        raise DataError(" ".join([f"Cannot read {file}. It holds no rows of numbers.", *log.notes, _EXPORT]))
    return dataclasses.replace(log, path=os.fspath(path))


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


def _reader(file: Path, head: bytes, options: Options) -> str:
    """Return the name of the module that reads a file which begins with `head`."""
    if not head:
        raise DataError("It is empty. Export it again.")
    for mark, kind in _FOREIGN.items():
        if head.startswith(mark):
            raise DataError(f"It is {kind}. {_EXPORT}")
    for mark, reader in _INSTRUMENTS.items():
        if head.startswith(mark) and (reader != "parquet" or head[4:5] < b" "):  # a column may be called PAR1
            return reader
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_reader(file)
    if head.startswith(b"\x93NUMPY"):
        return "npz"
    if head.startswith(b"MATLAB 7.3 MAT") or _is_hdf5(file):
        return "mat73"
    version_4 = file.suffix.lower() == ".mat" and 0 in head[:4]
    if version_4 or head.startswith(b"MATLAB 5.0 MAT") or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "mat5"
    labview = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff").startswith(b"LabVIEW Measurement")
    return "lvm" if labview and not options.skip_rows else "text"


def _is_hdf5(file: Path) -> bool:
    """The signature follows a user block, whose size is 0, or 512 times a power of two."""
    with file.open("rb") as stream:
        for offset in 0, *(2**power for power in range(9, 31)):
            stream.seek(offset)
            if stream.read(8) == _HDF5:
                return True
    return False


def _archive_reader(file: Path) -> str:
    with zipfile.ZipFile(file) as archive:
        names, sizes = archive.namelist(), [member.file_size for member in archive.infolist()]
    require_within(len(names), MAX_COLUMNS, "members of an archive")
    require_within(sum(sizes), MAX_BYTES, "bytes unpacked")  # zipfile never unpacks more than is declared
    if any(name.endswith(".xml") and ("workbook" in name.lower() or "sheet" in name.lower()) for name in names):
        return "xlsx"
    if all(name.endswith(".npy") for name in names):
        return "npz"
    raise DataError(f"It is a zip archive, but neither a workbook nor an npz file. {_EXPORT}")
