import gc
import os

import pytest
import torch
from hypothesis import settings

os.environ.update(OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1", GLOO_SOCKET_IFNAME="lo")
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every collection would go through all the frameworks that the tests import


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)
