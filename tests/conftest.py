import matplotlib
import pytest
import torch

matplotlib.use("agg")


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Each device that this machine can run on."""
    return request.param
