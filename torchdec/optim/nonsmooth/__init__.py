"""Methods for convex losses that are Lipschitz but need not be smooth."""

from torchdec.optim.nonsmooth.drs import DRS
from torchdec.optim.nonsmooth.mspd import MSPD
from torchdec.optim.nonsmooth.sliding import Sliding

__all__ = ["DRS", "MSPD", "Sliding"]
