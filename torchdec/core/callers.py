"""Libraries that call an optimizer, and expect it to be a replica as under DDP."""

import sys
import warnings
import zlib
from collections.abc import Iterator
from types import FrameType

# By a framework's module, what to use there. Transformers calls Accelerate, so it comes first.
_INTEGRATIONS = {
    "transformers.trainer": ("Transformers' Trainer", "transformers.DecentralizedTrainer"),
    "accelerate.optimizer": ("Accelerate's Accelerator", "accelerate.DecentralizedAccelerator"),
    "lightning.pytorch.core.optimizer": ("Lightning's strategy", "lightning.DecentralizedStrategy"),
    "pytorch_lightning.core.optimizer": (
        "Lightning's strategy",
        "pytorch_lightning.DecentralizedStrategy",
    ),
}


def _calling_modules() -> Iterator[str]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield str(frame.f_globals.get("__name__"))
        frame = frame.f_back


def call_site() -> int:
    """A number for the line that has called the caller. Its module stands for its file."""
    frame = sys._getframe(2)
    module = str(frame.f_globals.get("__name__")).replace("__mp_main__", "__main__")
    return zlib.crc32(f"{module}:{frame.f_lineno}".encode())


def called_from(package: str) -> bool:
    return any(module.startswith(package) for module in _calling_modules())


def warn_of_framework() -> bool:
    """Returns whether a framework is calling."""
    modules = set(_calling_modules())
    for module, (theirs, ours) in _INTEGRATIONS.items():
        if module in modules:
            warnings.warn(
                f"this optimizer runs under {theirs}, which wraps the model in DDP, and evaluates "
                f"and saves rank 0's state alone. Use torchdec.integrations.{ours}.",
                stacklevel=1,
            )
            return True
    return False
