"""Scripts that import the data readers from here keep working. They live in `torch_sso_examples`."""

from torch_sso_examples.data_files import *  # noqa: F403
