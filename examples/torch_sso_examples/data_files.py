"""What the readers of data sets share, and MNIST's IDX files."""

import tempfile
import zlib
from pathlib import Path

from torch import Tensor
from torchvision.datasets.mnist import read_image_file, read_label_file
from torchvision.datasets.utils import extract_archive

Labelled = tuple[Tensor, Tensor]


class DataError(Exception):
    """A data set is missing or cannot be read. The message says what to do."""


def find_idx(root: Path, name: str, train: bool) -> Labelled | None:
    """One split of an MNIST-like set as (images, 1, height, width) bytes and labels, or None."""
    prefix = "train" if train else "t10k"
    for folder in (root / name / "raw", root / name, root / "raw", root):
        found = [
            min(filter(Path.is_file, folder.glob(f"{prefix}-{kind}-ubyte*")), default=None)
            for kind in ("images?idx3", "labels?idx1")
        ]
        if found[0] and found[1]:
            return _read_idx(found[0], found[1])
    return None


def _read_idx(*paths: Path) -> Labelled:
    try:
        with tempfile.TemporaryDirectory() as scratch:
            plain = [extract_archive(path, scratch) if path.suffix == ".gz" else path for path in paths]
            images, labels = read_image_file(str(plain[0])), read_label_file(str(plain[1]))
    except (OSError, EOFError, zlib.error, AssertionError, RuntimeError, TypeError, ValueError) as error:
        raise DataError(f"{paths[0]} or its labels are damaged ({error}). Download it again.") from error
    if len(images) != len(labels):
        raise DataError(f"{paths[0]} and {paths[1]} do not hold one label for each image.")
    return images[:, None], labels
