"""Images in {train,test}/CLASS/ folders, or in an archive of them."""

import io
import tarfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import torch
from PIL import Image, ImageOps

from torch_sso_examples.data_files import DataError, Labelled

_SPLITS = ("train", "test")
# Those that Pillow may not read are listed too, so that they are refused rather than passed over.
_SUFFIXES = {".avif", ".heic", ".heif", ".jxl", ".svg"} | {
    suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN and kind != "HDF5"
}


def find_image_folders(root: Path, name: str, mode: str, size: int) -> tuple[Labelled, Labelled] | None:
    """Read {train,test}/CLASS/ as byte images in PIL's `mode`, or return None."""
    found: dict[str, list[tuple[PurePosixPath, str, np.ndarray]]] = {split: [] for split in _SPLITS}
    for path, content in _files(root, name):
        start = next((i for i, part in enumerate(path.parts[:-2]) if part.lower() in _SPLITS), None)
        hidden = start is not None and any(part.startswith(".") for part in path.parts[start:])
        if start is not None and not hidden and path.suffix.lower() in _SUFFIXES:
            image = _as_bytes(content, path).convert(mode).resize((size, size))
            found[path.parts[start].lower()].append(
                (path, path.parts[start + 1], np.atleast_3d(np.asarray(image)))
            )
    if not found["train"]:
        return None
    if not found["test"]:
        raise DataError(f"{root} has training images, but none under test/CLASS/.")
    classes = sorted({folder for _, folder, _ in found["train"]})

    def label(folder: str) -> int:
        alike = [folder] if folder in classes else [c for c in classes if c.casefold() == folder.casefold()]
        if len(alike) != 1:
            raise DataError(
                f"The class test/{folder} in {root} matches {len(alike)} of the folders in train/."
            )
        return classes.index(alike[0])

    def stack(split: str) -> Labelled:
        _, folders, arrays = zip(*sorted(found[split], key=lambda item: item[0]))
        pixels = torch.from_numpy(np.stack(arrays)).permute(0, 3, 1, 2)
        return pixels.contiguous(), torch.tensor([label(folder) for folder in folders])

    return stack("train"), stack("test")


def _as_bytes(content: bytes, path: PurePosixPath) -> Image.Image:
    """The image upright, opaque and with eight bits a channel."""
    try:
        image = ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise DataError(
            f"Cannot read the image {path}: it is damaged, or in a format that Pillow lacks."
        ) from error
    if image.mode.startswith(("I", "F")):  # Pillow would clip these at 255
        values, white = np.asarray(image, np.float64), 1 if image.mode == "F" else 65535
        if not (values.min() >= 0 and values.max() <= white):
            raise DataError(f"The image {path} has values outside 0 to {white}. Save it with 8 or 16 bits.")
        return Image.fromarray((values * 255 / white).round().astype(np.uint8))
    if not image.has_transparency_data:
        return image
    image = image.convert("RGBA")
    pixels = np.asarray(image)
    white_ink = (pixels[pixels[..., 3] > 0, :3] > 240).all()  # it would vanish on white
    return Image.alpha_composite(Image.new("RGBA", image.size, "black" if white_ink else "white"), image)


def _files(root: Path, name: str) -> Iterator[tuple[PurePosixPath, bytes]]:
    """Every file under train/ and test/, from a folder or else from an archive NAME*.tar*."""
    for folder in (root / name, root):
        splits = [path for path in folder.glob("*") if path.name.lower() in _SPLITS and path.is_dir()]
        if any(path.name.lower() == "train" for path in splits):
            # Class folders are listed first, because a recursive search does not follow links to them.
            for path in (file for split in splits for each in split.iterdir() for file in each.rglob("*")):
                if path.is_file():
                    yield PurePosixPath(path.relative_to(folder).as_posix()), path.read_bytes()
            return
    for path in sorted(root.glob(f"{name}*.tar*"))[:1]:
        try:
            with tarfile.open(path, "r|*") as archive:
                for member in archive:
                    if member.isfile() and (stream := archive.extractfile(member)):
                        yield PurePosixPath(member.name), stream.read()
        except (tarfile.TarError, EOFError) as error:
            raise DataError(f"Cannot read {path}: {error}") from error
