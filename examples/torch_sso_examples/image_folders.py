"""Images in {train,test}/CLASS/ folders, or in an archive of them."""

import tarfile
import tempfile
from functools import partial
from pathlib import Path

import torch
from PIL import Image, ImageOps
from torch import Tensor
from torchvision.datasets import ImageFolder
from torchvision.transforms.v2.functional import pil_to_tensor, to_dtype, to_pil_image

from torch_sso_examples.data_files import DataError, Labelled


def find_image_folders(root: Path, name: str, mode: str, size: int) -> tuple[Labelled, Labelled] | None:
    """Read {train,test}/CLASS/ as byte images in Pillow's `mode`, or return None."""
    folder = next((each for each in (root / name, root) if (each / "train").is_dir()), None)
    archive = min(root.glob(f"{name}*.tar*"), default=None)
    try:
        if folder:
            return _read_splits(folder, mode, size)
        if not archive:
            return None
        with tempfile.TemporaryDirectory() as scratch, tarfile.open(archive) as packed:
            packed.extractall(scratch, filter="data")
            train = min(Path(scratch).rglob("train"), default=None)
            return _read_splits(train.parent, mode, size) if train else None
    except (OSError, EOFError, tarfile.TarError) as error:
        raise DataError(f"Cannot read the images in {folder or archive}: {error}") from error


def _read_splits(folder: Path, mode: str, size: int) -> tuple[Labelled, Labelled]:
    load = partial(_read_image, mode=mode, size=size)
    train, test = (
        ImageFolder(folder / split, loader=load, is_valid_file=_is_the_users) for split in ("train", "test")
    )
    if unknown := set(test.classes) - set(train.classes):
        raise DataError(f"{folder} has the class test/{min(unknown)}, but no folder of that name in train/.")

    def stacked(split: ImageFolder) -> Labelled:
        labels = [train.class_to_idx[split.classes[target]] for target in split.targets]
        return torch.stack([image for image, _ in split]), torch.tensor(labels)

    return stacked(train), stacked(test)


def _is_the_users(path: str) -> bool:
    """Any other file must be an image. torchvision would pass over the formats that it does not list."""
    return not Path(path).name.startswith((".", "Thumbs.db", "desktop.ini"))


def _read_image(path: str, mode: str, size: int) -> Tensor:
    with Image.open(path) as stored:
        image = ImageOps.exif_transpose(stored)
    if image.mode == "I;16":  # `convert` would clip it at 255
        image = to_pil_image(to_dtype(pil_to_tensor(image), torch.uint8, scale=True))
    if image.mode.startswith(("I", "F")):
        raise DataError(f"The pixels of {path} have no known range. Save it with 8 or 16 bits.")
    if image.has_transparency_data and pil_to_tensor(image.convert("RGBA"))[3].min() < 255:
        raise DataError(f"{path} has transparent pixels, which could be any colour. Give it a background.")
    return pil_to_tensor(image.convert(mode).resize((size, size)))
