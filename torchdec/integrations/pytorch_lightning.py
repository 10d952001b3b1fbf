"""torchdec under the `Trainer` of the package `pytorch_lightning`."""

from importlib import import_module
from typing import Any

from torchdec.integrations.strategy import Decentralizing

__all__ = ["DecentralizedStrategy"]
# An import statement would have type checkers read all of that package, for minutes.
_package: Any = import_module("pytorch_lightning")


class DecentralizedStrategy(Decentralizing, _package.strategies.DDPStrategy):
    """As `torchdec.integrations.lightning.DecentralizedStrategy`, which that `Trainer` rejects."""

    _stop = _package.utilities.exceptions.SIGTERMException
