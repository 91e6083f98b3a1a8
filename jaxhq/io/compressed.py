"""gzip and zip, measured before they are unpacked against the limit and the memory at hand."""

import gzip
import io
import zipfile
from pathlib import PurePosixPath

from jaxhq.errors import InputError
from jaxhq.io.grid import SMALLER
from jaxhq.limits import in_bytes, memory_at_hand, require_memory

MAX_UNPACKED = 2_000_000_000  # bytes
_MAX_RATIO = 20  # a large archive may pass MAX_UNPACKED, as long as it is no denser than real data
_MAX_MEMBERS = 1_000

_WORKING_COPIES = 5  # bytes of memory that reading takes, at the least, for a byte of text
_DATA = {".csv", ".tsv", ".psv", ".tab", ".txt", ".dat", ".gz", ".dta", ".parquet", ".pq"}
_DATA |= {".xlsx", ".xlsm", ".xls"}


def check_unpacked(size: int, packed: int, copies: float = _WORKING_COPIES) -> None:
    """Refuse a file of `packed` bytes that unpacks to `size` or more."""
    if size > (limit := max(MAX_UNPACKED, _MAX_RATIO * packed)):
        raise InputError(
            f"The file unpacks to more than the limit of {in_bytes(limit)}. If it is what you "
            "expect, unpack it yourself or save it as plain CSV, which has no limit."
        )
    require_memory(size * copies, f"Unpacked, the file is {in_bytes(size)} or more and", SMALLER)


def gunzip(data: bytes) -> bytes:
    # The size in a gzip trailer wraps at 4 GiB and covers one member only, so count instead.
    # Up to `keep` bytes are kept while counting. A larger file is unpacked a second time.
    keep = min(max(_MAX_RATIO * len(data), 2**24), memory_at_hand() // _WORKING_COPIES)
    chunks, size = [], 0
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        while chunk := stream.read(2**22):
            size += len(chunk)
            check_unpacked(size, len(data))
            if size <= keep:
                chunks.append(chunk)
        if size <= keep:
            return b"".join(chunks)
        chunks.clear()
        stream.seek(0)
        return stream.read(size)


def data_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The members that may hold a table, without what macOS and Excel leave behind."""
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir()
        and not member.filename.startswith("__MACOSX/")
        and not PurePosixPath(member.filename).name.startswith((".", "~$"))
    ]
    known = [m for m in members if PurePosixPath(m.filename).suffix.lower() in _DATA]
    return known or members


def check_members(members: list[zipfile.ZipInfo], packed: int, copies: float) -> None:
    if len(members) > _MAX_MEMBERS:
        raise InputError(
            f"The archive holds {len(members):,} files, and the limit is {_MAX_MEMBERS:,}. "
            "Unpack the one that you need."
        )
    for member in members:
        if member.flag_bits & 1:
            raise InputError("The archive has a password. Unpack it first.")
        # Only these two methods can be unpacked a bounded piece at a time.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("The archive uses an unusual compression method. Unpack it first.")
    check_unpacked(sum(member.file_size for member in members), packed, copies)


def unzip(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    with archive.open(member) as stream:
        # With a size, a member that understates its own fails its checksum and takes no more.
        return stream.read(member.file_size + 1)
