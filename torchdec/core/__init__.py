"""`Method`, the base of every optimizer: its parameters, its handshake and its saved state."""

from torchdec.core import constants
from torchdec.core.buffers import is_statistic
from torchdec.core.constants import Constant
from torchdec.core.grad_scaler import without_gradients
from torchdec.core.growth import GrowthWatch, raise_L
from torchdec.core.layout import Layout, Slot, copy_all, gradients, real
from torchdec.core.method import Method, Params, workspace_of
from torchdec.core.model_tensors import check_tensor, restored
from torchdec.core.proximal import apply_prox
from torchdec.core.sharding import is_sharded, local, sharded_like
from torchdec.core.start import digest
from torchdec.core.state_dict import FORMAT, FROM_THE_MEAN, check_format, portable
from torchdec.core.sync import all_equal
from torchdec.core.workspace import Entry, Workspace, is_trained
