"""Write a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from pathlib import Path

from cascadekit.errors import ArgumentError, FileError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file at `path` with `content`. If that fails, the old file is left as it was."""
    target = Path(os.path.realpath(checked_path(path)))
    if target.exists() and not target.is_file():
        raise FileError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    draft = target.with_name(f".cascadekit-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as cause:
        raise FileError(
            f"Cannot write {path}: {cause.strerror or cause}. Check that the folder exists and is writable."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def checked_path(path: object) -> Path:
    """Return `path`, which must be a file's name."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"The path is a {type(path).__name__}. Give a file name.")
    return Path(path)
