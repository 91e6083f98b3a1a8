"""Write a file whole or not at all."""

import glob
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jaxhq.errors import InputError

FilePath = str | os.PathLike[str]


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
        trial.unlink()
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
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    except OSError as error:
        kept = " The earlier file is unchanged." if target.exists() else ""
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}.{kept} Free some space, or choose "
            "another place."
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(path: FilePath) -> None:
    """Clear away what killed writers of `path` left."""
    target = check_destination(path)
    for partial in target.parent.glob(
        f".{glob.escape(target.name[:100])}.{'[0-9a-f]' * 8}.partial"
    ):
        partial.unlink(missing_ok=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
