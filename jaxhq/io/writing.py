"""Write a file whole or not at all."""

import errno
import glob
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxhq.errors import InputError

FilePath = str | os.PathLike[str]

PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds between tries at a file that is held


def check_destination(path: FilePath) -> Path:
    """Refuse, before any work, a path that cannot be written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not {path!r:.80}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not a plain file. Name a file.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: its folder does not exist. Make it first.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
        trial = _beside(target)
        trial.touch()
        _remove(trial)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    return target


@contextmanager
def written_whole(path: FilePath) -> Iterator[BinaryIO]:
    """A file to fill, which takes the place of `path` only once all of it is on the disk."""
    target = check_destination(path)
    partial = _beside(target)
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            _sync(file)
        with suppress(OSError):  # there is no earlier file, or a network drive has no modes
            partial.chmod(target.stat().st_mode)
        _replace(partial, target)
    except OSError as error:
        cure = "Free some space"
        if isinstance(error, PermissionError):
            cure = "Close any program that has it open"
        kept = " The earlier file is unchanged." if target.exists() else ""
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}.{kept} {cure}, or choose another "
            "place."
        ) from error
    finally:
        _remove(partial)


def _sync(file: BinaryIO) -> None:
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # it cannot be asked
            raise


def _replace(partial: Path, target: Path) -> None:
    """On Windows a virus scanner or a backup holds a new file for a moment."""
    for pause in PAUSES:
        with suppress(PermissionError):
            return os.replace(partial, target)
        time.sleep(pause)
    os.replace(partial, target)


def _remove(partial: Path) -> None:
    """Another process may have cleared it away already, or a scanner may hold it."""
    with suppress(FileNotFoundError, PermissionError):
        partial.unlink()


def remove_partial_files(path: FilePath) -> None:
    """Clear away what killed writers of `path` left."""
    target = check_destination(path)
    token = "[0-9a-f]" * 8  # as `_beside` makes it
    for partial in target.parent.glob(f".{glob.escape(target.name[:100])}.{token}.partial"):
        _remove(partial)


def _beside(target: Path) -> Path:
    """A new hidden name in the same folder, from which a rename is atomic."""
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
