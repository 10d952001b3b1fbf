"""The optimizers."""

from torchdec.optim.stm import DecentralizedSTM

__all__ = ["DecentralizedSTM"]
