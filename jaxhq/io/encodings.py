"""Text in any common encoding, to UTF-8 with plain line ends."""

import codecs
import re
import unicodedata

from jaxhq.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "mac_roman"]
_LEGACY += ["cp932", "gb18030", "big5", "cp949", "euc_jp"]
# Bytes that are letters or common signs in Western text saved by Windows.
_WESTERN = (
    rb"\x80\x85\x91-\x94\x96\x97\x99\xa0\xa3\xa7\xa9\xab\xae\xb0\xb2\xb4\xb5\xba\xbb\xc0-\xff"
)
_NOT_WESTERN = re.compile(rb"[^\x00-\x7f" + _WESTERN + rb"]|[\x80-\xff]{3}")
# Undecodable bytes, as "surrogateescape" leaves them, to their Windows letters.
_STRAYS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    head = data[:4096]
    encoding = encoding or _wide_encoding(head)
    if encoding is None and len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > 2 + len(head) / 20:
        raise InputError(
            "The file is not text, Excel, Stata or Parquet. Save it in one of these formats."
        )
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeError as error:
            if encoding:
                raise InputError(
                    f"The file is cut short, or is not in {encoding} ({error}). Name the right "
                    "encoding=, or save it as UTF-8."
                ) from None
            text = _decode_legacy(data)
        # macOS keeps accents apart from their letters, which would split one unit in two.
        data = unicodedata.normalize("NFC", text.replace("\ufeff", "")).encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    return data.replace(b"\0", b" ").removesuffix(b"\x1a")


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(data: bytes) -> str:
    mixed = data.decode("utf-8", "surrogateescape")
    strays = len(mixed) - len(mixed.encode("utf-8", "ignore").decode())
    if len(data) - len(mixed) >= strays:
        encoding, text = "UTF-8 with some bytes in cp1252", mixed.translate(_STRAYS)
    elif not _NOT_WESTERN.search(data) and len(data) == len(mixed):
        return data.decode("cp1252")
    else:
        from charset_normalizer import from_bytes

        lines = [line for line in data.splitlines() if not line.isascii()]
        guess = from_bytes(b"\n".join(lines[:2000]), cp_isolation=_LEGACY).best()
        encoding = guess.encoding if guess else "cp1252"
        try:
            text = data.decode(encoding)
        except UnicodeError:
            encoding, text = "latin-1", data.decode("latin-1")
    example = re.search(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text)
    warn(
        f"The file does not say how it is encoded, and was read as {encoding}. If "
        f"{example[0][:40] if example else ''!r} looks wrong, name the right encoding=."
    )
    return text
