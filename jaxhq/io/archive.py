"""The container of saved results and checkpoints: a zip of one JSON file and NumPy arrays.

Nothing is pickled, so opening one runs no code. The zip's checksums show any damage.
"""

import io
import json
import math
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from jaxhq.errors import InputError
from jaxhq.io.writing import FilePath, written_whole

_MANIFEST = "manifest.json"
_ARRAY = "$array"


def write_archive(
    path: FilePath, kind: str, version: int, content: object, *, sealed: bool = False
) -> None:
    """`content` is what JSON can hold, with NumPy arrays and scalars anywhere in it.

    A file that is `sealed` is refused once any program has changed its content.
    """
    with written_whole(path) as file, zipfile.ZipFile(file, "w") as archive:

        def store(value: np.ndarray | np.generic) -> object:
            """What stands in the JSON for a NumPy value. An array gets a member of its own."""
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)
            return {_ARRAY: name}

        plain = json.loads(json.dumps(content, default=store))
        manifest = {"format": f"jaxhq {kind}", "version": version, "content": plain}
        if sealed:
            manifest["seal"] = _seal(plain, archive)
        archive.writestr(_MANIFEST, json.dumps(manifest))


def _seal(content: object, archive: zipfile.ZipFile) -> int:
    arrays = sorted((m.filename, m.CRC) for m in archive.infolist() if m.filename != _MANIFEST)
    return zlib.crc32(json.dumps([content, arrays]).encode())


def _array(data: bytes) -> np.ndarray:
    """NumPy would allocate whatever size the header claims."""
    file = io.BytesIO(data)
    old = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
        raise ValueError("an array is cut short")
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))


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

            def fetch(node: dict[str, object]) -> object:
                """The array that a JSON object stands for, or else the object itself."""
                name = node.get(_ARRAY)
                if len(node) == 1 and isinstance(name, str):
                    return _array(read(name))
                return node

            manifest = json.loads(read(_MANIFEST), object_hook=fetch)
            found, newer = manifest["format"], manifest["version"] > version
            content = manifest["content"]
            if "seal" in manifest and not newer:
                written = json.loads(read(_MANIFEST))["content"]
                if manifest["seal"] != _seal(written, archive):
                    raise ValueError("it was changed after it was written")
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
