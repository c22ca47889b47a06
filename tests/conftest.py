import gc

import matplotlib
import pytest
import torch

matplotlib.use("agg")


def pytest_collection_finish():
    """Keep the garbage collector from searching everything that is imported, again and again."""
    gc.freeze()


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Each device that this machine can run on."""
    return request.param
