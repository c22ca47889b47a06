"""Turning a text file or an xlsx workbook into numbered rows of text cells."""

import codecs
import csv
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from charset_normalizer import from_bytes

from ..errors import InputError, unknown
from .cells import (
    UNCALCULATED,
    FileOptions,
    HoursAndMinutes,
    Origin,
    Row,
    StoredValue,
    cell_text,
    name_key,
    tidy,
)
from .layout import HEAD_ROWS, are_row_numbers, is_value, named_header
from .numbers import is_number

MAX_BYTES = 10**9

_HEAD_BYTES = 1 << 16
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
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


Merge = tuple[int, int, int]
"""Merged cells, given by their column's position and their first and last row."""


def open_rows(
    path: Path, wanted: Sequence[str | int | None], unit: str, options: FileOptions
) -> tuple[Origin, Iterator[Row], list[Merge]]:
    """Open a file, and return its origin, its rows and its merged cells.

    The `wanted` columns help to choose the sheet, the encoding and the separator.
    """
    data = _read_bytes(path)
    source = path.name
    names = [name for name in wanted if isinstance(name, str)]
    if data.startswith(b"PK\x03\x04"):  # a zip archive, as xlsx is, whatever the file's name says
        if options.get("encoding") or options.get("separator"):
            raise InputError(f"{source} is a workbook, which takes no encoding= or separator=.")
        title, rows, merges = _read_sheet(data, source, options, names)
        return Origin(f"{source}, sheet {title!r}", unit, options), iter(rows), merges
    if options.get("sheet") is not None:
        raise InputError(f"{source} is a text file, which has no sheets. Leave sheet= out.")
    data = _to_utf8(data, source, options.get("encoding"), names)
    separator = options.get("separator")
    # Excel reads the separator from a first line such as "sep=;".
    if declared := re.match(rb'"?sep=([\t -~])"?(?=[\r\n])', data, re.IGNORECASE):
        separator = separator or declared[1].decode()
        data = data[declared.end() :]
    separator = separator or _find_separator(data, source, wanted)
    return Origin(source, unit, options, separator), _split_rows(data, source, separator), []


def _read_bytes(path: Path) -> bytes:
    """Read the file, and refuse one that is empty or over the size limit."""
    try:
        _check_size(path.name, path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not data:
        raise InputError(f"{path.name} is empty.")
    return data


def _check_size(source: str, size: int) -> None:
    """Refuse a file whose `size` in bytes is over the limit."""
    if size > MAX_BYTES:
        raise InputError(
            f"{source} holds {size:,} bytes, over the limit of 1 GB. "
            "Keep only the columns that you need, or split the file."
        )


def _to_utf8(data: bytes, source: str, encoding: str | None, names: Sequence[str]) -> bytes:
    """Convert a text file to UTF-8. The column `names` that it should hold hint at its encoding."""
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
    head = text[:_HEAD_BYTES]
    if len(re.findall("[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise InputError(f"{source} is not a text file. Save it as CSV or xlsx, or pass encoding=.")
    # Fixed-width exports pad with NUL, and DOS programs end a file with Ctrl-Z.
    return text.replace("\0", "").lstrip("\ufeff").rstrip("\x1a").encode()


def wide_encoding(data: bytes) -> str | None:
    """The name of the UTF-16 or UTF-32 encoding that `data` is in, or None for any other."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 leave every other byte zero.
    even, odd = data[:_HEAD_BYTES:2].count(0), data[1:_HEAD_BYTES:2].count(0)
    if abs(even - odd) > min(len(data), _HEAD_BYTES) / 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_unmarked(data: bytes, names: Sequence[str]) -> str:
    """Decode text that has no byte order mark: as UTF-8 if possible, or else by a code page."""
    with suppress(UnicodeDecodeError):
        return data.decode()
    # Code pages agree on digits and separators, so a wrong one can garble only names and labels.
    head = data[:_HEAD_BYTES]
    candidates = []
    if wanted := [name_key(name) for name in names if not name.isascii()]:
        candidates = [
            page
            for page in _LATIN + _NON_LATIN
            if all(name in name_key(head.decode(page, "replace")) for name in wanted)
        ]
    elif re.search(rb"[\x80-\xff]{4}", head):
        whole_lines = head.rpartition(b"\n")[0] or head
        candidates = [match.encoding for match in from_bytes(whole_lines, cp_isolation=_NON_LATIN)]
    for page in candidates:
        with suppress(UnicodeDecodeError):
            return data.decode(page)
    # This reads cp1252, and also UTF-8 into which some cp1252 was pasted.
    return data.decode(errors="surrogateescape").translate(_STRAY_BYTES)


ONE_A_LINE = "\n"
# A comma comes late because it also turns up in text and as a decimal mark.
_SEPARATORS = ("\t", ";", "|", ",")


def _split_rows(data: bytes, source: str, separator: str) -> Iterator[Row]:
    """Yield the rows of UTF-8 `data`, each numbered by the line on which it starts.

    pandas' reader would lose the line numbers, and pad or shift rows of the wrong length.
    """
    reader = csv.reader(
        io.TextIOWrapper(io.BytesIO(data), encoding="utf-8"),
        delimiter="\0" if separator == ONE_A_LINE else separator,
        skipinitialspace=True,
    )
    number = 1
    try:
        for fields in reader:
            if reader.line_num > number and _swallows_rows(fields, separator):
                raise csv.Error
            yield number, fields
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, row {number}: a quotation mark is not closed, or a field is very long. "
            "Correct the row, or pass the right separator=."
        ) from None


def _swallows_rows(fields: list[str], separator: str) -> bool:
    """Whether a quoted field seems to contain rows of data, as after an unclosed quotation mark."""
    for field in fields:
        for line in field.split("\n")[1:]:
            parts = line.split(separator)
            if len(parts) >= max(2, len(fields)) and any(map(is_value, parts)):
                return True
    return False


def _find_separator(data: bytes, source: str, wanted: Sequence[str | int | None]) -> str:
    """The separator that puts the `wanted` names in a header, or else splits the rows evenly."""
    heads = {each: _first_rows(data, source, each) for each in (ONE_A_LINE, *_SEPARATORS, " ")}
    if names := [name for name in wanted if isinstance(name, str)]:
        widths = {
            separator: len(heads[separator][index][1])
            for separator in (ONE_A_LINE, *_SEPARATORS)
            if (index := named_header(heads[separator], names)) is not None
        }
        if widths:
            return max(widths, key=widths.__getitem__)
    lines = [(number, tidy(fields[0])) for number, fields in heads[ONE_A_LINE] if fields]
    if list(wanted) == [None] and _is_one_value_a_line(lines, source):
        return ONE_A_LINE
    scores = {separator: _evenness(heads[separator]) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] >= 0.5:
        return best
    spaced = _evenness(heads[" "]) > 0.5 and not any(is_value(line) for _, line in lines[-3:])
    return " " if spaced or (names and _names_fill_row(heads[" "], names)) else ONE_A_LINE


def _first_rows(data: bytes, source: str, separator: str) -> list[Row]:
    """The first rows of `data` when it is split at `separator`."""
    rows: list[Row] = []
    # A wrong separator can unbalance quotes. A true fault comes up again in the full pass.
    with suppress(InputError):
        rows.extend(islice(_split_rows(data, source, separator), HEAD_ROWS))
    return rows


def _names_fill_row(head: list[Row], names: Sequence[str]) -> bool:
    """Whether a header holds the `names`, and every row below has as many filled cells as it."""
    index = named_header(head, names)
    if index is None:
        return False
    return len({sum(map(bool, fields)) for _, fields in head[index:] if any(fields)}) == 1


def _evenness(head: list[Row]) -> float:
    """How evenly a separator splits rows, from 0 to 1.

    This is the fraction of the rows with digits that have the most common number of fields, where a
    row of one field never counts as split.
    """
    widths = [len(fields) for _, fields in head if re.search(r"\d", "".join(fields))]
    counts = Counter(width for width in widths if width > 1)
    return max(counts.values()) / len(widths) if counts else 0.0


def _is_one_value_a_line(lines: list[tuple[int, str]], source: str) -> bool:
    """Whether each line holds one value. A line such as "1,5" may be one number or two."""
    values = [(number, line) for number, line in lines if re.match(r"[-+]?\d", line)]
    single = r"\d+:\d\d:\d\d,\d+|[\d,]+ ?[a-z]+|-?\d+ days?, [\d:.]+"
    if not values or not all(is_number(line) or re.fullmatch(single, line) for _, line in values):
        return False
    header = next((line for number, line in reversed(lines) if number < values[0][0] and line), "")
    commas = all("," in line for _, line in values)
    # "Time, s" is one name and "id,time" two.
    if re.search(r",\S", header) or (commas and "," in header):
        return False
    first = [line.partition(",")[0] for _, line in values]
    numbered = len(first) > 3 and are_row_numbers(first)
    spaced = all(re.fullmatch(r"\d+ \d+", line) for _, line in values)
    if (commas and numbered) or (spaced and len(header.split()) != 1):
        raise InputError(
            f"{source}, row {values[0][0]}: {values[0][1]!r} may be one number or two. Pass "
            f"separator='\\n' for one, or column=1, separator={',' if commas else ' '!r} for two."
        )
    return True


# Faults in the XML arrive as SyntaxError, whichever parser openpyxl has found.
_DAMAGED_FILE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    KeyError,
    SyntaxError,
    TypeError,
    ValueError,
)


def _read_sheet(
    data: bytes, source: str, options: FileOptions, names: Sequence[str]
) -> tuple[str, list[Row], list[Merge]]:
    """Read a worksheet's title, rows and merged cells.

    Unless the `options` name a sheet, the only visible one with columns of these `names` is read.
    """
    # Imported here so that reading a text file does not wait for it.
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(f"{source}, unpacked,", sum(part.file_size for part in archive.infolist()))
            settings = b"".join(archive.read(n) for n in archive.namelist() if "workbook.xml" in n)
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops, none of which holds a value.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if (sheet := options.get("sheet")) is None:
                chosen = _only_sheet(book.worksheets, source, names)
            else:
                chosen = _named_sheet(book.worksheets, sheet)
            rows = _rows(chosen)
            if options.get("clock") == "m:ss":
                _mark_hours_and_minutes(chosen, rows)
            merges, formulas = _merges_and_formulas(chosen, b'fullCalcOnLoad="1"' in settings)
            for number, position in formulas:
                rows[number - 1][1][position - 1] = UNCALCULATED
            return chosen.title, rows, merges
    except InputError:
        raise
    except _DAMAGED_FILE_ERRORS as error:
        raise InputError(
            f"{source} is damaged, or is not an xlsx workbook ({error}). Save it as CSV or xlsx."
        ) from None


def _named_sheet(sheets: list[Any], wanted: str | int) -> Any:
    if not isinstance(wanted, str) and 0 <= wanted < len(sheets):
        return sheets[wanted]
    for spelling in (str, name_key):
        for sheet in sheets:
            if spelling(sheet.title) == spelling(str(wanted)):
                return sheet
    raise unknown("sheet", wanted, [sheet.title for sheet in sheets])


def _only_sheet(sheets: list[Any], source: str, names: Sequence[str]) -> Any:
    """The one visible sheet with data in columns of these `names`. Several are an error."""
    heads = {sheet: _rows(sheet, HEAD_ROWS) for sheet in sheets if sheet.sheet_state == "visible"}
    counts = {
        sheet: sum(any(map(is_value, fields)) for _, fields in head)
        for sheet, head in heads.items()
    }
    if names:
        fitting = [sheet for sheet, head in heads.items() if named_header(head, names) is not None]
    else:
        fitting = list(heads)
    fitting = [sheet for sheet in fitting if counts[sheet]] or fitting[:1]
    if len(fitting) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in fitting)
        raise InputError(f"{source} has such data on sheets {titles}. Pick one with sheet=.")
    # With no match, the fullest sheet gives the most useful list of columns in the error.
    return fitting[0] if fitting else max(counts, key=counts.__getitem__)


def _rows(sheet: Any, limit: int | None = None) -> list[Row]:
    # Some programs declare too small a range, which would cut rows off.
    sheet.reset_dimensions()
    epoch = sheet.parent.epoch
    rows = islice(sheet.iter_rows(values_only=True), limit)
    return [
        (n, [_workbook_cell_text(value, epoch) for value in row])
        for n, row in enumerate(rows, start=1)
    ]


def _mark_hours_and_minutes(sheet: Any, rows: list[Row]) -> None:
    """Mark the cells in `rows` whose format shows that they were typed like 1:35."""
    for cells, (_, fields) in zip(sheet.iter_rows(), rows, strict=True):
        for position, (cell, text) in enumerate(zip(cells, fields, strict=True)):
            time = isinstance(text, StoredValue) and re.fullmatch(r"(\d+):\d\d:00", text)
            # From 24:00 on, a spreadsheet adds a field of seconds to what was typed.
            if time and (int(time[1]) >= 24 or "s" not in cell.number_format.lower()):
                fields[position] = HoursAndMinutes(text)


def _workbook_cell_text(value: object, epoch: datetime) -> str:
    if isinstance(value, datetime) and timedelta(0) <= value - epoch < timedelta(days=60):
        # A time of 24 hours or more comes back as a date just after the workbook's day zero,
        # which in the 1900 system is a day late to make up for Excel's 29 February 1900.
        value = value - epoch - timedelta(days=1 if epoch.year < 1900 else 0)
    return cell_text(value)


def _merges_and_formulas(sheet: Any, stale: bool) -> tuple[list[Merge], list[tuple[int, int]]]:
    """Find the merged cells, and the row and column of each formula that has no stored value.

    openpyxl's fast reader shows neither, so the sheet's XML is searched. A `stale` workbook is one
    that asks to be recalculated on opening. Some programs then store 0 for every formula.
    """
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    with sheet._get_source() as part:
        xml = part.read()
    ranges = re.findall(rb"<(?:\w+:)?mergeCell ref=.([\w:]+)", xml)
    merges = [
        (c - 1, top, end) for c, top, _, end in (range_boundaries(r.decode()) for r in ranges)
    ]
    values = {}
    if re.search(rb"<(?:\w+:)?f[ >]", xml):
        for _, node in ElementTree.iterparse(io.BytesIO(xml)):
            if node.get("r") and node.find("{*}f") is not None:
                value = node.findtext("{*}v")
                # Empty text is a result, and an empty number is not.
                is_text = node.get("t") == "inlineStr" or (node.get("t"), value) == ("str", "")
                values[coordinate_to_tuple(node.get("r"))] = "text" if is_text else value
            elif node.tag.endswith("}row"):
                node.clear()
    placeholders = stale and set(values.values()) == {"0"}
    return merges, [place for place, value in values.items() if placeholders or not value]
