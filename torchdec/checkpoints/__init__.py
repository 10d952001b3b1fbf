"""Saving and restoring a whole job, each rank on its own disk."""

from torchdec.checkpoints.checkpoints import Checkpoints as Checkpoints
