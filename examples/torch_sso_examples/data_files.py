"""Reading data sets from disk: what all the readers share, and MNIST's IDX files."""

import bz2
import gzip
import lzma
import math
import struct
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

Labelled = tuple[Tensor, Tensor]
_UNPACKERS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7z", b"Rar!": "rar"}


class DataError(Exception):
    """A data set is missing or cannot be read. The message says what to do."""


def read_bytes(path: Path) -> bytes:
    """The content, unpacked if it is gzip, bz2 or xz."""
    try:
        content = path.read_bytes()
        for start, unpack in _UNPACKERS.items():
            if content.startswith(start):
                content = unpack(content)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"Cannot read {path}: {error}") from error
    kind = next((name for start, name in _OTHER_ARCHIVES.items() if content.startswith(start)), None)
    if kind or content[257:262] == b"ustar":
        raise DataError(f"{path} is a {kind or 'tar'} archive or compressed as one. Unpack it first.")
    return content


def read_idx(path: Path) -> Tensor:
    """Read an IDX file of bytes, gzipped or not."""
    content = read_bytes(path)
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
