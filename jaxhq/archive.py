"""The container of saved results and checkpoints: a zip of one JSON file and NumPy arrays.

Nothing is pickled, so opening one runs no code. The zip's checksums show any damage.
"""

import io
import json
import os
import zipfile
from typing import Any

import numpy as np

from jaxhq.errors import InputError
from jaxhq.writing import FilePath, written_whole

MANIFEST = "manifest.json"
_ARRAY = "$array"


def write_archive(path: FilePath, kind: str, version: int, content: Any) -> None:
    """`content` is what JSON can hold, with NumPy arrays and scalars anywhere in it."""
    with written_whole(path) as file, zipfile.ZipFile(file, "w") as archive:

        def store(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)
            return {_ARRAY: name}

        manifest = {"format": f"jaxhq {kind}", "version": version, "content": content}
        archive.writestr(MANIFEST, json.dumps(manifest, default=store))


def read_archive(path: FilePath, kind: str, version: int, cure: str) -> Any:
    """The content of a file of this `kind`, in a format up to `version`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not {path!r:.80}.")
    try:
        with zipfile.ZipFile(os.path.expanduser(path)) as archive:

            def read(name: str) -> bytes:
                if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
                    raise ValueError("a member is compressed")  # and could unpack to any size
                return archive.read(name)

            def fetch(node: dict[str, Any]) -> Any:
                if list(node) == [_ARRAY] and isinstance(node[_ARRAY], str):
                    return np.load(io.BytesIO(read(node[_ARRAY])), allow_pickle=False)
                return node

            manifest = json.loads(read(MANIFEST), object_hook=fetch)
            found, newer = manifest["format"], manifest["version"] > version
            content = manifest["content"]
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    except MemoryError:
        raise
    except Exception as error:  # damage can surface as nearly any of zipfile's or NumPy's errors
        raise InputError(f"{path} is damaged, or is no jaxhq {kind} ({error}). {cure}") from error
    if found != f"jaxhq {kind}":
        raise InputError(f"{path} is a {found}, not a jaxhq {kind}. Name another file.")
    if newer:
        raise InputError(f"{path} was written by a newer jaxhq. Upgrade jaxhq to open it.")
    return content
