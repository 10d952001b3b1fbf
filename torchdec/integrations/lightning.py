"""torchdec under the `Trainer` of the package `lightning`."""

from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchdec.integrations.strategy import Decentralizing

__all__ = ["DecentralizedStrategy"]


class DecentralizedStrategy(Decentralizing, DDPStrategy):
    """A strategy that decentralizes the module's optimizers, in place of DDP.

    It takes `DDPStrategy`'s arguments, `Decentralized`'s options, such as `network` and `traffic`,
    and the `buffers` of `averaged()`. Validation and checkpoints have the mean model, and so has
    every rank after `fit()`. Beside `name.ckpt`, `name.ckpt.ranks/` has each rank's state.
    With `evaluate_on="agreed"`, validation uses `agreed()` instead, and sends no weights.
    """

    _stop = SIGTERMException
