"""The drop-in optimizers: a local step, and then mixing with the neighbours."""

from torchdec.training.outer import Outer
from torchdec.training.shared_momentum import SharedMomentum
from torchdec.training.stm import DecentralizedSTM
from torchdec.training.wrapper import Decentralized
