"""Rows of text, and the tables and labels that they may hold."""

import codecs
import csv
import math
import re
from collections import Counter
from pathlib import Path

from torch_sso_examples.data_files import DataError, read_bytes

Row = tuple[int, list[str]]  # a line's number and its fields
Label = float | str
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #DIV/0!
_MISSING = ("", "#n/a", "?", "na", "n/a", "nan", "null")


def read_rows(path: Path) -> tuple[list[Row], bool]:
    """Every line that is not a comment, and whether commas or semicolons part the fields."""
    content = read_bytes(path)
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace").replace("\0", "\ufffd")
    lines = {
        number: _COMMENT.split(line)[0].strip()
        for number, line in enumerate(text.splitlines(), 1)
        if not _COMMENT.match(line.lstrip())
    }
    mark = next((mark for mark in ";," if any(mark in line for line in lines.values())), None)
    if mark is None or any(":" in line for line in lines.values()):
        return [(number, line.split()) for number, line in lines.items()], False
    if all(line.endswith(mark) for line in lines.values() if line):
        lines = {number: line[:-1] for number, line in lines.items()}
    try:
        cells = [next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for line in lines.values()]
    except csv.Error as error:
        raise DataError(f"{path} is not a table of numbers: {error}.") from None
    # Where semicolons part the fields, a comma is the decimal mark.
    point = "." if mark == ";" else ","
    return [
        (number, [cell.strip().replace(",", point) for cell in row]) for number, row in zip(lines, cells)
    ], True


def as_label(text: str) -> Label:
    try:
        return value if math.isfinite(value := float(text)) else text
    except ValueError:
        return text


def number(text: str, path: Path, line: int) -> float:
    if isinstance(value := as_label(text), float):
        return value
    if text.lower() in _MISSING:
        raise DataError(f"{path}, line {line}: a value is missing ({text!r}). Fill it in, or drop the row.")
    raise DataError(f"{path}, line {line}: expected a number such as -1.5, found {text[:30]!r}.")


def without_header(rows: list[Row]) -> list[Row]:
    """A first row is a header if it has no number, where the next row has some."""
    filled = [row for row in rows if row[1]]
    has_numbers = [any(isinstance(as_label(text), float) for text in fields) for _, fields in filled[:2]]
    return rows[rows.index(filled[0]) + 1 :] if has_numbers == [False, True] else rows


def read_labels(path: Path) -> list[Label]:
    """Numbers or words. A first line is a header if the others hold two classes without it."""
    lines = [(line, [as_label(text) for text in fields]) for line, fields in read_rows(path)[0] if fields]
    for line, labels in lines:
        if any(str(label).lower() in _MISSING for label in labels):
            raise DataError(f"{path}, line {line}: a label is missing. Fill it in, or drop the row.")
    first, rest = (
        [label for _, labels in lines[:1] for label in labels],
        [label for _, labels in lines[1:] for label in labels],
    )
    is_header = len(set(rest)) >= 2 and all(isinstance(label, str) and label not in rest for label in first)
    return rest if is_header else first + rest


def require_even(path: Path, rows: list[Row]) -> None:
    lengths = Counter(len(fields) for _, fields in rows)
    usual = max(lengths, key=lambda length: (lengths[length], length), default=0)
    for line, fields in rows:
        if len(fields) != usual:
            raise DataError(
                f"{path}, line {line} has {len(fields)} columns, where others have {usual}: a value is "
                "missing, or extra. If the rows are lists of indices, sort each and part them by spaces."
            )


def split_off_labels(path: Path, rows: list[Row]) -> tuple[list[Row], list[Label]] | None:
    """From a column with two values, as in UCI's files: one of words, or else the last or the first."""
    require_even(path, rows)
    columns = [[as_label(text) for text in column] for column in zip(*(fields for _, fields in rows))]
    words = [index for index, column in enumerate(columns) if all(isinstance(x, str) for x in column)]
    for index in words[::-1] or [len(columns) - 1, 0][: len(columns)]:
        if words or len(set(columns[index])) == 2:
            print(f"{path} has no labels beside it. Taking them from column {index + 1}.")
            return [(line, fields[:index] + fields[index + 1 :]) for line, fields in rows], columns[index]
    return None
