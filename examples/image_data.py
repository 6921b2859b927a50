"""MNIST, Fashion-MNIST and CIFAR-10: from disk if they are there, and otherwise by download."""

from pathlib import Path

import torch
import torchvision

from torch_sso_examples.data_files import DataError, Labelled, find_idx
from torch_sso_examples.image_folders import find_image_folders

Splits = tuple[Labelled, Labelled]
NAMES = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}


def load(dataset: str, root: Path, download: bool) -> Splits:
    """The training and test splits, as standardised images and labels."""
    train, test = _from_disk(dataset, root) or _from_torchvision(dataset, root, download)
    if max(train[1].max(), test[1].max()) > 9:
        raise DataError(f"The data in {root} have more than the ten classes that the models predict.")
    pixels = train[0].float()
    mean, spread = pixels.mean((0, 2, 3), keepdim=True), pixels.std((0, 2, 3), keepdim=True).clamp_min(1)
    return (pixels.sub_(mean).div_(spread), train[1]), ((test[0] - mean) / spread, test[1])


def _from_disk(dataset: str, root: Path) -> Splits | None:
    if dataset == "cifar10":
        return find_image_folders(root, dataset, "RGB", 32)
    train, test = (find_idx(root, NAMES[dataset], split) for split in (True, False))
    if train and test:
        return train, test
    only = train or test
    if only is None:
        return find_image_folders(root, dataset, "L", 28)
    images, labels = only
    cut = len(images) * 4 // 5
    print(
        f"{root} holds only the {'training' if train else 'test'} split of {NAMES[dataset]}. Training on "
        f"{cut} of its images and testing on the other {len(images) - cut}."
    )
    return (images[:cut], labels[:cut]), (images[cut:], labels[cut:])


def _from_torchvision(dataset: str, root: Path, download: bool) -> Splits:
    def split(train: bool) -> Labelled:
        source = getattr(torchvision.datasets, NAMES[dataset])(root, train, download=download)
        images = torch.as_tensor(source.data)
        images = images.permute(0, 3, 1, 2) if images.dim() == 4 else images[:, None]
        return images, torch.as_tensor(source.targets)

    try:
        return split(True), split(False)
    except (RuntimeError, OSError) as error:
        native = (
            f"unpack cifar-10-python.tar.gz into {root}"
            if dataset == "cifar10"
            else f"put its four IDX files, gzipped or not, in {root / NAMES[dataset] / 'raw'}"
        )
        raise DataError(
            f"{NAMES[dataset]} is not in {root}, and "
            + (f"the download failed ({error})" if download else "downloading is turned off")
            + f".\nRun with a network, or {native}, or put images in {root / dataset}/{{train,test}}/CLASS/. "
            "--data-dir chooses another folder."
        ) from error
