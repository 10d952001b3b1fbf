"""`Method`, the base of every optimizer: its parameters, its handshake and its saved state."""

from torchdec.core import constants
from torchdec.core.callers import called_from
from torchdec.core.constants import Constant
from torchdec.core.formats import FORMAT, FROM_THE_MEAN, check_format
from torchdec.core.grad_scaler import without_gradients
from torchdec.core.growth import GrowthWatch, raise_L
from torchdec.core.layout import Layout, Run, Slot, copy_all, gradients, real
from torchdec.core.method import Method, Params, saver_of, workspace_of
from torchdec.core.model_tensors import check_tensor, restored
from torchdec.core.parameters import is_trained
from torchdec.core.private import Private
from torchdec.core.proximal import apply_prox
from torchdec.core.replicas import averaged_gradients, unwrapped
from torchdec.core.sharding import is_sharded, local, sharded_like
from torchdec.core.start import all_equal, digest
from torchdec.core.traits import Groups, Traits
from torchdec.core.untrained import is_statistic
from torchdec.core.workspace import Workspace
