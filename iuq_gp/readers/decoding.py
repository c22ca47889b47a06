"""From a path to bytes, and from bytes in any usual encoding to UTF-8."""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from charset_normalizer import from_bytes

from ..errors import InputError
from .cells import fold

MAX_BYTES = 10**9

_HEAD = 1 << 16
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NON_LATIN = ["cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1253", "cp1255", "cp1256", "cp874"]
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257", "cp1258", "mac_roman", "cp850", "iso8859_2"]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy file",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def read_bytes(path: Path) -> bytes:
    """The file's content, unless it is empty or over the size limit."""
    try:
        check_size(path.name, path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not data:
        raise InputError(f"{path.name} is empty.")
    return data


def check_size(source: str, size: int) -> None:
    """Refuse `size` bytes if that is over the limit."""
    if size > MAX_BYTES:
        raise InputError(
            f"{source} holds {size:,} bytes, over the limit of 1 GB. "
            "Keep only the columns that you need, or split the file."
        )


def to_utf8(data: bytes, source: str, encoding: str | None, names: Sequence[str]) -> bytes:
    """Recode a text file. The column `names` that it should hold help to tell its code page."""
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{source} is {kind}. Save the data as CSV or xlsx.")
    encoding = encoding or wide_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(data, names)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise InputError(
            f"{source}, row {row}: the text is not {encoding}. Pass the right encoding=."
        ) from None
    head = text[:_HEAD]
    if len(re.findall("[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise InputError(f"{source} is not a text file. Save it as CSV or xlsx, or pass encoding=.")
    # Fixed-width exports pad with NUL, and DOS programs end a file with Ctrl-Z.
    return text.replace("\0", "").lstrip("\ufeff").rstrip("\x1a").encode()


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if the bytes show it."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 leave every other byte zero.
    even, odd = data[:_HEAD:2].count(0), data[1:_HEAD:2].count(0)
    if abs(even - odd) > min(len(data), _HEAD) / 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_unmarked(data: bytes, names: Sequence[str]) -> str:
    with suppress(UnicodeDecodeError):
        return data.decode()
    # Code pages agree on digits and separators, so a wrong one can garble only names and labels.
    head = data[:_HEAD]
    candidates = []
    if wanted := [fold(name) for name in names if not name.isascii()]:
        candidates = [
            page
            for page in _LATIN + _NON_LATIN
            if all(name in fold(head.decode(page, "replace")) for name in wanted)
        ]
    elif re.search(rb"[\x80-\xff]{4}", head):
        whole_lines = head.rpartition(b"\n")[0] or head
        candidates = [match.encoding for match in from_bytes(whole_lines, cp_isolation=_NON_LATIN)]
    for page in candidates:
        with suppress(UnicodeDecodeError):
            return data.decode(page)
    # This reads cp1252, and also UTF-8 into which some cp1252 was pasted.
    return data.decode(errors="surrogateescape").translate(_STRAY_BYTES)
