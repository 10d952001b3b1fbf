"""What a device can do."""

import torch

_WITHOUT_FLOAT64 = {"mps"}


def widest(device: torch.device) -> torch.dtype:
    """The most precise real dtype that it has."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64
