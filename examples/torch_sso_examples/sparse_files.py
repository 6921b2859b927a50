"""Two-class data in text files: LIBSVM's format, tables, and those of the NIPS 2003 feature challenge."""

import glob
import io
import lzma
import re
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import torch
from scipy.sparse import csr_matrix
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import MultiLabelBinarizer

from torch_sso_examples.data_files import DataError, Labelled
from torch_sso_examples.tables import read_table

DOROTHEA_FEATURES = 100_000
_BYTES_FOR_A_FEATURE = 16 * 8  # a fit needs about 16 vectors of float64 to start


def read_sparse(path: Path) -> Labelled:
    """Read a LIBSVM file, a table, or NAME.data with NAME.labels beside it.

    A row of NAME.data has every value, index:value pairs, or the indices of its ones as in DOROTHEA.
    Returns sparse float64 features and labels of 0 and 1.
    """
    text, stem = _text(path), re.sub(r"(\.[^.]*)?(\.gz|\.bz2|\.xz)?$", "", path.name, count=1)
    beside = min(path.parent.glob(f"{glob.escape(stem)}.labels*"), default=None)
    labels: Any = [line.strip() for line in _text(beside).splitlines() if line.strip()] if beside else []
    if labels and labels[0] not in labels[1:] and len(set(labels)) > 2:
        del labels[0]  # a header
    rows = text.splitlines()
    if len(rows) != len(labels):  # otherwise an empty line is a row without features
        rows = [row for row in rows if row.strip()]
    if re.search(r"^ *[-+]?[\d.]+[ \t]+(qid|\d+):", text, re.MULTILINE):
        features, labels = _read_pairs(path, rows)
    elif beside and re.match(r"\s*\d+:", text):
        features, _ = _read_pairs(path, [f"0 {row}" for row in rows])
    elif beside and (indices := _index_lists(rows)):
        ones = MultiLabelBinarizer(classes=range(1, DOROTHEA_FEATURES + 1), sparse_output=True)
        features = ones.fit_transform(indices)
    else:
        features, own = read_table(path, text, has_labels=not beside)
        labels = labels or own
    if features.shape[0] != len(labels):
        raise DataError(f"{path} has {features.shape[0]} rows, but {beside} has {len(labels)} labels.")
    return _as_tensor(path, features), _as_zeros_and_ones(path, labels)


def _text(path: Path) -> str:
    try:
        with np.lib.npyio.DataSource(None).open(str(path), "rt", encoding="utf-8-sig") as stream:
            return str(stream.read())
    except UnicodeError as error:
        raise DataError(
            f"{path} is not UTF-8 text. Save it as such, or unpack it if it is an archive."
        ) from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"Cannot read {path}: {error}") from error


def _read_pairs(path: Path, rows: list[str]) -> tuple[csr_matrix, Any]:
    try:
        features, labels = load_svmlight_file(io.BytesIO("\n".join(rows).encode()))
    except (ValueError, OverflowError) as error:
        raise DataError(f"{path} is not in LIBSVM's format of index:value pairs: {error}") from error
    return features, labels


def _index_lists(rows: list[str]) -> list[list[int]] | None:
    """DOROTHEA's rows rise and mostly differ in length, which those of a table do not."""
    if not all(re.fullmatch(r"[\d ]*", row) for row in rows):
        return None
    lists = [list(map(int, row.split())) for row in rows]
    rise = all(a < b for row in lists for a, b in zip([0, *row], [*row, DOROTHEA_FEATURES + 1]))
    return lists if rise and 2 * max(Counter(map(len, lists)).values(), default=1) <= len(lists) else None


def _as_tensor(path: Path, features: csr_matrix) -> torch.Tensor:
    if features.shape[1] * _BYTES_FOR_A_FEATURE > psutil.virtual_memory().total:
        raise DataError(f"{path} has more features than fit in memory. Number them consecutively.")
    entries = features.tocoo()
    if not (entries.nnz and np.isfinite(entries.data).all()):
        raise DataError(f"{path} needs features, and all of them must be finite.")
    indices, values = torch.tensor(np.stack([entries.row, entries.col])), torch.tensor(entries.data).double()
    return torch.sparse_coo_tensor(indices, values, entries.shape, check_invariants=True).coalesce()


def _as_zeros_and_ones(path: Path, labels: Any) -> torch.Tensor:
    """The larger number, or the later word, is 1."""
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    classes, codes = np.unique(numbers if numbers.notna().any() else labels, return_inverse=True)
    if len(classes) != 2 or (numbers.notna().any() and numbers.isna().any()) or "" in list(labels):
        shown = sorted(set(map(str, labels)))[:10]
        raise DataError(f"{path} needs a label in each row, and exactly two classes. It has {shown}.")
    return torch.tensor(codes).double()
