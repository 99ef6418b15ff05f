import math

import pytest


@pytest.fixture
def no_learning(monkeypatch):
    """A try of the learned preconditioner comes between two passes, with work of its own."""
    monkeypatch.setattr("xcg.running.host.learning.SMALLEST_SIZE", math.inf)
