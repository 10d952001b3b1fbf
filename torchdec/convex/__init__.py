"""The papers' methods for convex problems, their worst cases, and estimates of their constants."""

from torchdec.convex.dual.adom import ADOM
from torchdec.convex.dual.base import DualOptimizer
from torchdec.convex.dual.ogmg import OGMG, ROGMG
from torchdec.convex.dual.quantized import QuantizedPrimalDual
from torchdec.convex.dual.rrma import RestartedRRMA
from torchdec.convex.dual.stm import PDSTM, SPDSTM, DualSTM
from torchdec.convex.estimate import estimate_L, estimate_sigma
from torchdec.convex.extragradient import Extragradient
from torchdec.convex.lower_bounds import NonsmoothWorstCase, SmoothWorstCase
from torchdec.convex.nonsmooth.drs import DRS
from torchdec.convex.nonsmooth.mspd import MSPD
from torchdec.convex.nonsmooth.sliding import Sliding
from torchdec.convex.quantized import QuantizedPrimal
from torchdec.convex.wasserstein.solver import barycenter
