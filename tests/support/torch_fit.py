"""A small network to train, on each device. Importing this skips a module without PyTorch."""

import pytest

import xcg
from tests.support.libraries import torch_devices

torch = pytest.importorskip("torch")


@pytest.fixture(autouse=True, params=torch_devices())
def device(request):
    with torch.device(request.param):
        yield


class Fit:
    def __init__(self, width=6, dtype=torch.float64, **options):
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, width), torch.nn.Tanh(), torch.nn.Linear(width, 1)
        self.model = torch.nn.Sequential(*layers).to(dtype)
        self.inputs = torch.linspace(-1, 1, 20, dtype=dtype)[:, None]
        self.optimizer = xcg.torch_optimizer(self.model.parameters(), **options)
        self.calls, self.frequency = 0, 3

    def loss(self):
        return ((self.model(self.inputs) - torch.sin(self.frequency * self.inputs)) ** 2).mean()

    def closure(self):
        self.calls += 1
        self.optimizer.zero_grad()
        loss = self.loss()
        loss.backward()
        return loss

    def steps(self, count):
        for _ in range(count):
            self.optimizer.step(self.closure)
        return torch.nn.utils.parameters_to_vector(self.model.parameters()).detach()
