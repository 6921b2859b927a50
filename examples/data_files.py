"""Scripts that import the data readers from here keep working. They live in `torch_sso_examples`."""

from torch_sso_examples.data_files import DataError, Labelled, find_idx, read_idx
from torch_sso_examples.image_folders import find_image_folders
from torch_sso_examples.sparse_files import DOROTHEA_FEATURES, read_sparse

__all__ = [
    "DOROTHEA_FEATURES",
    "DataError",
    "Labelled",
    "find_idx",
    "find_image_folders",
    "read_idx",
    "read_sparse",
]
