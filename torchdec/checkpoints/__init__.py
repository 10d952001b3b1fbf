"""Saving and restoring a whole job, each rank on its own disk."""

from torchdec.checkpoints.checkpoints import Checkpoints as Checkpoints
from torchdec.checkpoints.files import load_lazily, read, write, write_whole
from torchdec.checkpoints.parts import random_state, set_random_state
