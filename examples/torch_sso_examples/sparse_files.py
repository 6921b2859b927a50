"""Two-class data in text files: LIBSVM's format, and those of the NIPS 2003 feature-selection challenge."""

import os
from collections import Counter
from pathlib import Path

import torch

from torch_sso_examples.data_files import DataError, Labelled
from torch_sso_examples.tables import (
    Label,
    Row,
    number,
    read_labels,
    read_rows,
    require_even,
    split_off_labels,
    without_header,
)

DOROTHEA_FEATURES = 100_000
_COMPRESSED = (".gz", ".bz2", ".xz")
_VECTORS = 16  # of float64 weights, about the least with which a fit can start

Features = list[tuple[int, float]]


def read_sparse(path: Path) -> Labelled:
    """Read a two-class LIBSVM file, or NAME.data with NAME.labels beside it.

    A row of NAME.data lists the indices of its ones as in DOROTHEA, index:value pairs, or every value.
    A table may have commas, a header, and its labels in a column.
    Returns sparse float64 features and labels of 0 and 1.
    """
    (rows, has_commas), width = read_rows(path), 0
    labels: list[Label]
    has_pairs = any(":" in field for _, fields in rows for field in fields)
    if has_pairs and not any(":" in fields[0] for _, fields in rows if fields):
        labels = [number(fields[0], path, line) for line, fields in rows if fields]
        rows = [(line, fields[1:]) for line, fields in rows if fields]
    else:
        rows, labels = _with_labels(path, rows if has_pairs else without_header(rows), has_pairs, has_commas)
    if has_pairs:
        features = [_pairs(fields, path, line) for line, fields in rows]
    elif has_commas or _is_a_table(path, rows):
        require_even(path, rows)
        features = [[(i, number(text, path, line)) for i, text in enumerate(fields)] for line, fields in rows]
    else:
        features = [[(_index(text, path, line), 1.0) for text in fields] for line, fields in rows]
        width = DOROTHEA_FEATURES
    for (line, _), row in zip(rows, features):
        if len(dict(row)) < len(row):
            raise DataError(
                f"{path}, line {line}: an index repeats. If this is a table, its rows differ in length."
            )
    entries = [(index, *entry) for index, row in enumerate(features) for entry in row]
    classes = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    if len(classes) != 2 or not entries:
        raise DataError(f"{path} needs features and exactly two classes; its labels are {classes[:10]}.")
    table = torch.tensor(entries, dtype=torch.float64).T
    indices = table[:2].long()
    indices[1] -= int(indices[1].min() > 0)  # the formats count from 1, but some writers count from 0
    shape = (len(rows), max(width, int(indices[1].max()) + 1))
    matrix = torch.sparse_coo_tensor(indices, table[2], shape, check_invariants=True).coalesce()
    return matrix, torch.tensor([label == classes[1] for label in labels]).double()


def _with_labels(
    path: Path, rows: list[Row], has_pairs: bool, has_commas: bool
) -> tuple[list[Row], list[Label]]:
    plain = (path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path).with_suffix(".labels")
    beside = next(
        (p for end in ("", *_COMPRESSED) if (p := plain.with_name(plain.name + end)).exists()), None
    )
    if beside is None:
        if has_commas and (found := split_off_labels(path, [row for row in rows if row[1]])):
            return found
        lack = (
            "no first or last column with two classes" if has_commas else "no index:value pairs as in LIBSVM"
        )
        lack = "a line with no label" if has_pairs else lack
        raise DataError(f"{path} has {lack}, and no {plain.name} beside it.")
    labels = read_labels(beside)
    if len(rows) != len(labels):  # otherwise an empty line is a row without features
        rows = [row for row in rows if row[1]]
    if len(rows) != len(labels):
        raise DataError(f"{path} has {len(rows)} rows, but {beside} has {len(labels)} labels.")
    return rows, labels


def _is_a_table(path: Path, rows: list[Row]) -> bool:
    """Lists of indices rise, and differ in length. A table may have lost a value in some of its rows."""
    lengths = Counter(len(fields) for _, fields in rows)
    are_whole = all(text.removeprefix("+").isdecimal() for _, fields in rows for text in fields)
    rise = are_whole and all(float(a) < float(b) for _, fields in rows for a, b in zip(fields, fields[1:]))
    are_alike = 2 * max(lengths.values(), default=0) > len(rows)
    if not are_whole or (are_alike and not rise):
        return True
    if are_alike or not rise:
        print(f"{path} could be a table too. Reading it as lists of indices; write 1.0 for 1 if it is not.")
    return False


def _pairs(fields: list[str], path: Path, line: int) -> Features:
    """`qid` groups rows for ranking, and is no feature."""
    split = (field.partition(":") for field in fields)
    return [
        (_index(index, path, line), number(value, path, line)) for index, _, value in split if index != "qid"
    ]


def _index(text: str, path: Path, line: int) -> int:
    if not text.removeprefix("+").isdecimal():
        raise DataError(f"{path}, line {line}: expected a feature index, found {text[:30]!r}.")
    if float(text) > _MOST_FEATURES:
        raise DataError(
            f"{path}, line {line}: the feature index {text[:30]} needs more weights than fit in memory. "
            "Number the features consecutively."
        )
    return int(text)


def _memory_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return 2**36


_MOST_FEATURES = _memory_bytes() // (8 * _VECTORS)
