"""From a study file's bytes, as any editor saves them, to its TOML tables."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..readers.decoding import wide_encoding

_MAX_BYTES = 10**7
# The first pattern that matches a faulty line gives the advice.
_ADVICE = {
    "^```": "Remove the lines of backticks.",
    "[“”„‘’]": 'Use straight quotes, "like this".',
    "[\xa0\u200b\u202f\u3000]": "The line holds a special space. Retype its spaces.",
    r'"[^"]*\\': "Write a path with forward slashes, or in 'single quotes'.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*None\b": "Leave the key out for its default.",
    r"=\s*[-+]?(\d+,\d|\.\d|\d+%)": "Write numbers like 0.95 or 2000.",
    r"=.*(?<![\d:])(\d:\d\d|\d\d:\d\d(?!:))": "Write a time in full, like 08:00:00.",
    r"=\s*[^\W\d]": 'Put text in quotes, "like this".',
}


def read_document(path: Path) -> dict[str, Any]:
    """The file's tables, or an `InputError` that shows the faulty line."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        reason = "it is a folder" if path.is_dir() else error.strerror
        raise InputError(f"Cannot read {path}: {reason}.") from None
    if len(data) > _MAX_BYTES or path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".py"):
        raise InputError(f"{path} is not a study file. For an example: iuq demo --write my-study")
    text = re.sub(r"\r+\n?", _line_ends, _decode(data, path)).lstrip("\ufeff").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_excerpt(text, error)}") from None


def _line_ends(match: re.Match[str]) -> str:
    return "\n" if match[0].endswith("\n") else "\n" * len(match[0])


def _decode(data: bytes, path: Path) -> str:
    encoding = wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        # A guessed code page could turn a name into that of another file or column.
        line = data[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: the text is not {(encoding or 'utf-8').upper()}. "
            "Save the file with the encoding UTF-8."
        ) from None


def _excerpt(text: str, error: tomllib.TOMLDecodeError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    shown = "".join(c if c.isprintable() else " " for c in line.strip()[:100])
    if re.search("twice|overwrite", str(error)):
        return f"\n    {shown}\nEach key and each table may appear only once."
    advice = [words for pattern, words in _ADVICE.items() if re.search(pattern, line[:1000])]
    return "\n".join(["", f"    {shown}", *advice[:1]])
