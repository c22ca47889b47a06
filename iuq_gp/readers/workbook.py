"""Rows of an xlsx workbook, spelled as a text file would have them."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from ..errors import InputError, unknown
from .cells import UNCALCULATED, Row, fold, spell
from .decoding import check_size
from .layout import HEAD_ROWS, is_value, named_header

Merge = tuple[int, int, int]
"""The position of merged cells, and their first and last row."""

# Faults in the XML arrive as SyntaxError, whichever parser openpyxl has found.
_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, KeyError, SyntaxError, TypeError, ValueError)


def is_workbook(data: bytes) -> bool:
    """Whether `data` is a zip archive, as xlsx is; the file's name may say otherwise."""
    return data.startswith(b"PK\x03\x04")


def read_sheet(
    data: bytes, source: str, sheet: str | int | None, names: Sequence[str]
) -> tuple[str, list[Row], list[Merge]]:
    """The title, rows and merged cells of `sheet`, or else of the only one with the `names`."""
    # Imported here so that reading a text file does not wait for it.
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(f"{source}, unpacked,", sum(part.file_size for part in archive.infolist()))
            settings = b"".join(archive.read(n) for n in archive.namelist() if "workbook.xml" in n)
        with warnings.catch_warnings():
            # It warns of styles and extensions that it drops, none of which holds a value.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if sheet is None:
                chosen = _only_sheet(book.worksheets, source, names)
            else:
                chosen = _named_sheet(book.worksheets, sheet)
            rows = _rows(chosen)
            merges, formulas = _structure(chosen, b'fullCalcOnLoad="1"' in settings)
            for number, position in formulas:
                rows[number - 1][1][position - 1] = UNCALCULATED
            return chosen.title, rows, merges
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source} is damaged, or is not an xlsx workbook ({error}). Save it as CSV or xlsx."
        ) from None


def _named_sheet(sheets: list[Any], wanted: str | int) -> Any:
    if not isinstance(wanted, str) and 0 <= wanted < len(sheets):
        return sheets[wanted]
    for spelling in (str, fold):
        for sheet in sheets:
            if spelling(sheet.title) == spelling(str(wanted)):
                return sheet
    raise unknown("sheet", wanted, [sheet.title for sheet in sheets])


def _only_sheet(sheets: list[Any], source: str, names: Sequence[str]) -> Any:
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
    return [(n, [_spell(value, epoch) for value in row]) for n, row in enumerate(rows, start=1)]


def _spell(value: object, epoch: datetime) -> str:
    if isinstance(value, datetime) and timedelta(0) <= value - epoch < timedelta(days=60):
        # A time of 24 hours or more comes back as a date just after the workbook's day zero,
        # which in the 1900 system is a day late to make up for Excel's 29 February 1900.
        value = value - epoch - timedelta(days=epoch.year < 1900)
    return spell(value)


def _structure(sheet: Any, stale: bool) -> tuple[list[Merge], list[tuple[int, int]]]:
    """Merged cells, and the formulas without a value: openpyxl's fast reader shows neither.

    A `stale` workbook asks to be recalculated, and some programs then store 0 for every formula.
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
    dummies = stale and set(values.values()) == {"0"}
    return merges, [place for place, value in values.items() if dummies or not value]
