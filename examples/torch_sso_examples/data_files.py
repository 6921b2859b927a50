"""Readers for the data sets that the examples and benchmarks take from disk."""

import codecs
import gzip
import io
import math
import struct
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import torch
from PIL import Image
from torch import Tensor

Labelled = tuple[Tensor, Tensor]
DOROTHEA_FEATURES = 100_000
_IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp"}


class DataError(Exception):
    """A data set is missing or cannot be read. The message says what to do."""


def _read_bytes(path: Path) -> bytes:
    try:
        content = path.read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot read {path}: {error}") from error


def _read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """The number and the fields of each line that is not a comment."""
    content = _read_bytes(path)
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = content.decode("utf-16" if wide else "utf-8-sig", errors="replace").splitlines()
    return [
        (number, line.partition("#")[0].split())
        for number, line in enumerate(lines, 1)
        if not line.lstrip().startswith("#")
    ]


def _number(text: str, path: Path, line: int, whole: bool = False) -> float:
    try:
        value = int(text) if whole else float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (whole and value < 0):
        expected = "a feature index" if whole else "a number such as -1.5"
        raise DataError(f"{path}, line {line}: expected {expected}, found {text[:30]!r}.")
    return value


def read_sparse(path: Path) -> Labelled:
    """Read a two-class LIBSVM file, or DOROTHEA's NAME.data with NAME.labels beside it.

    Returns sparse float64 features and labels of 0 and 1.
    """
    rows = _read_rows(path)
    entries: list[tuple[int, float, float]] = []
    if any(":" in field for _, fields in rows for field in fields):
        rows = [row for row in rows if row[1]]
        labels = [_number(fields[0], path, line) for line, fields in rows]
        for row, (line, fields) in enumerate(rows):
            for index, _, value in (field.partition(":") for field in fields[1:]):
                entries.append((row, _number(index, path, line, whole=True), _number(value, path, line)))
        width = 0
    else:
        beside = path.with_name(path.name.removesuffix(".gz")).with_suffix(".labels")
        if not beside.exists():
            raise DataError(f"{path} has no index:value pairs as in LIBSVM, and no {beside.name} beside it.")
        labels = [_number(field, beside, line) for line, fields in _read_rows(beside) for field in fields]
        if len(rows) != len(labels):  # otherwise an empty line is a row without features
            rows = [row for row in rows if row[1]]
        if len(rows) != len(labels):
            raise DataError(f"{path} has {len(rows)} rows, but {beside} has {len(labels)} labels.")
        for row, (line, fields) in enumerate(rows):
            entries += [(row, _number(field, path, line, whole=True), 1.0) for field in fields]
        width = DOROTHEA_FEATURES
    classes = sorted(set(labels))
    if len(classes) != 2 or not entries:
        raise DataError(f"{path} needs features and exactly two classes; its labels are {classes[:10]}.")
    table = torch.tensor(entries, dtype=torch.float64).T
    indices = table[:2].long()
    indices[1] -= int(indices[1].min() > 0)  # both formats count from 1, but some writers count from 0
    shape = (len(rows), max(width, int(indices[1].max()) + 1))
    features = torch.sparse_coo_tensor(indices, table[2], shape, check_invariants=True).coalesce()
    return features, (torch.tensor(labels, dtype=torch.float64) == classes[1]).double()


def read_idx(path: Path) -> Tensor:
    """Read an IDX file of bytes, gzipped or not."""
    content = _read_bytes(path)
    if len(content) < 8 or content[:3] != b"\0\0\x08" or len(content) < 4 + 4 * content[3]:
        raise DataError(f"{path} is not an IDX file of bytes. Download it again.")
    start = 4 + 4 * content[3]
    shape = struct.unpack(f">{content[3]}I", content[4:start])
    if len(content) - start != math.prod(shape):
        raise DataError(
            f"{path} has {len(content) - start} bytes of data for shape {shape}. Download it again."
        )
    return torch.from_numpy(np.frombuffer(content, np.uint8, offset=start).reshape(shape).copy())


def find_idx(root: Path, name: str, train: bool) -> Labelled | None:
    """One split of an MNIST-like set as (images, 1, height, width) bytes and labels, or None."""
    prefix = "train" if train else "t10k"
    folders = [root / name / "raw", root / name, root / "raw", root]
    for folder in folders:
        images = sorted(p for p in folder.glob(f"{prefix}-images?idx3-ubyte*") if p.is_file())
        labels = sorted(p for p in folder.glob(f"{prefix}-labels?idx1-ubyte*") if p.is_file())
        if images and labels:
            pixels, targets = read_idx(images[0]), read_idx(labels[0])
            if pixels.dim() != 3 or targets.shape != pixels.shape[:1]:
                raise DataError(f"{images[0]} and {labels[0]} do not hold one label for each image.")
            return pixels[:, None], targets.long()
    return None


def _image_files(root: Path, name: str) -> Iterator[tuple[PurePosixPath, bytes]]:
    """Every image under train/ and test/, from a folder or else from an archive NAME*.tar*."""
    for folder in (root / name, root):
        if (folder / "train").is_dir():
            for path in [*folder.glob("train/*/*"), *folder.glob("test/*/*")]:
                if path.is_file():
                    yield PurePosixPath(path.as_posix()), path.read_bytes()
            return
    for path in sorted(root.glob(f"{name}*.tar*"))[:1]:
        try:
            with tarfile.open(path, "r|*") as archive:
                for member in archive:
                    if member.isfile() and (stream := archive.extractfile(member)):
                        yield PurePosixPath(member.name), stream.read()
        except (tarfile.TarError, EOFError) as error:
            raise DataError(f"Cannot read {path}: {error}") from error


def find_image_folders(root: Path, name: str, mode: str, size: int) -> tuple[Labelled, Labelled] | None:
    """Read {train,test}/CLASS/*.png or .jpg as byte images in PIL's `mode`, or return None."""
    found: dict[str, list[tuple[PurePosixPath, np.ndarray]]] = {"train": [], "test": []}
    for path, content in _image_files(root, name):
        split = path.parent.parent.name
        if split in found and path.suffix.lower() in _IMAGE_SUFFIXES and not path.name.startswith("."):
            try:
                image = Image.open(io.BytesIO(content)).convert(mode).resize((size, size))
            except OSError as error:
                raise DataError(f"Cannot read the image {path}. Replace or remove it.") from error
            found[split].append((path, np.atleast_3d(np.asarray(image))))
    if not found["train"]:
        return None
    if not found["test"]:
        raise DataError(f"{root} has training images, but none under test/CLASS/.")
    classes = sorted({path.parent.name for images in found.values() for path, _ in images})

    def stack(images: list[tuple[PurePosixPath, np.ndarray]]) -> Labelled:
        images.sort(key=lambda item: item[0])
        pixels = torch.from_numpy(np.stack([array for _, array in images])).permute(0, 3, 1, 2)
        return pixels.contiguous(), torch.tensor([classes.index(path.parent.name) for path, _ in images])

    return stack(found["train"]), stack(found["test"])
