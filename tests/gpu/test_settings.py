"""A caller's autocast and deterministic mode, which blurid must work under."""

import numpy as np
import pytest
import torch
from support import convolve, error, scene

import blurid


@pytest.fixture
def deterministic(monkeypatch):
    """The emulated device would not refuse the operations that return an index, as CUDA does."""

    def refusing(name, plain):
        def call(tensor, *arguments, **options):
            assert not (tensor.is_cuda and (arguments or options)), f"{name} is not deterministic"
            return plain(tensor, *arguments, **options)

        return call

    for name in ("median", "nanmedian"):
        monkeypatch.setattr(torch.Tensor, name, refusing(name, getattr(torch.Tensor, name)))
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch._C._set_deterministic_algorithms(True)  # The public setter takes seconds of imports.
    yield
    torch._C._set_deterministic_algorithms(False)


@pytest.mark.filterwarnings("ignore::blurid.BluridWarning")
def test_a_blind_kernel_is_the_same_under_both(gpu, deterministic):
    image = convolve(scene((64, 64)) > 0.5, np.eye(3) / 3, 0.002)
    plain = blurid.measure(image, method="blind", size=5, device="cpu")
    with torch.autocast("cuda"):
        found = blurid.measure(image, method="blind", size=5, device=gpu)
    assert error(found.kernel, plain.kernel.numpy()) < 0.05
