"""The optimizers."""

from torchdec.optim.stm import DecentralizedSTM
from torchdec.optim.wrapper import Decentralized

__all__ = ["Decentralized", "DecentralizedSTM"]
