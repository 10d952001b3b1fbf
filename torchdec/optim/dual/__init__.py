"""Methods that run on the multipliers, and recover the primal point."""

from torchdec.optim.dual.adom import ADOM
from torchdec.optim.dual.ogmg import OGMG, ROGMG
from torchdec.optim.dual.quantized import QuantizedPrimalDual
from torchdec.optim.dual.rrma import RestartedRRMA
from torchdec.optim.dual.stm import PDSTM, SPDSTM, DualSTM

__all__ = [
    "ADOM",
    "OGMG",
    "PDSTM",
    "ROGMG",
    "SPDSTM",
    "DualSTM",
    "QuantizedPrimalDual",
    "RestartedRRMA",
]
