"""`DualOptimizer`, whose `_advance`, `_gradient` and `_L_psi` those programs use."""

from torchdec.convex import DualOptimizer as DualOptimizer
