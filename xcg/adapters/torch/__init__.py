"""The parts of the PyTorch optimizer."""
