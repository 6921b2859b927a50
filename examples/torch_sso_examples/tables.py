"""Tables of numbers, with or without a column of labels."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

from torch_sso_examples.data_files import DataError

_SYNTAX = "Use one separator throughout, a decimal point, and at most one row above the numbers."


def read_table(path: Path, text: str, has_labels: bool) -> tuple[csr_matrix, list[str]]:
    """The features, and the labels if they stand in a column."""
    try:
        cells = pd.read_csv(
            io.StringIO(text), sep=None, header=None, dtype=str, skipinitialspace=True, engine="python"
        )
    except (ValueError, csv.Error) as error:
        raise DataError(f"The rows of {path} do not make a table: {error}. {_SYNTAX}") from error
    cells = cells.apply(lambda column: column.str.strip()).dropna(how="all")
    numbers = cells.apply(pd.to_numeric, errors="coerce")
    if len(cells) and numbers.iloc[0].isna().all():  # a header, in which row numbers have no name
        cells = cells.iloc[1:, int(pd.isna(cells.iat[0, 0])) :]
    cells = cells.dropna(how="all", axis=1)
    numbers = numbers.loc[cells.index, cells.columns]
    labels: list[str] = []
    if has_labels:
        column = _column_of_labels(path, cells, numbers)
        print(f"{path} has no labels beside it. Taking them from column {column + 1}.")
        labels = cells.pop(column).fillna("").tolist()
    values = numbers[cells.columns].to_numpy(float)
    for row, place in np.argwhere(~np.isfinite(values))[:1]:
        cell, where = cells.iat[row, place], f"row {row + 1}, column {cells.columns[place] + 1}"
        if pd.isna(cell):
            raise DataError(f"{path} is missing a value in {where}. Fill it in, or drop the row.")
        raise DataError(f"{path} has {cell[:30]!r} in {where}, which is no number. {_SYNTAX}")
    return csr_matrix(values), labels


def _column_of_labels(path: Path, cells: pd.DataFrame, numbers: pd.DataFrame) -> int:
    """As in UCI's files: one of words, or else the last or the first. It has two values."""
    for column in [*cells.columns[numbers.isna().all()][::-1], *cells.columns[-1:], *cells.columns[:1]]:
        if cells[column].nunique() == 2:
            return int(column)
    top = cells.head(2).fillna("").to_numpy().tolist()
    raise DataError(
        f"{path} has no .labels file beside it, and no first or last column with two classes. Its data seem "
        f"to begin with {str(top)[:150]}. {_SYNTAX}"
    )
