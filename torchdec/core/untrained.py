"""Tensors that no exchange carries, and that the loop may write all the same."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from torchdec.core.parameters import Parameters
from torchdec.core.start import digest, sample


class Untrained:
    """Knows the shared ones that have changed, by their version and by a sample of their entries.

    A frozen model may be far larger than what is trained, so no more of it is read.

    Attributes:
        differing: The names of the frozen parameters that have been found to differ between nodes.
    """

    def __init__(self, parameters: Callable[[], Parameters]) -> None:
        self._parameters, self.differing = parameters, set[str]()
        self._marks: dict[Tensor, tuple[int, Tensor]] = {}

    def mark(self, exactly: bool) -> None:
        """Follow the handshake, after which all nodes have the same."""
        untrained = [t for t in self._parameters().shared if not t.requires_grad]
        self._digests = {t: digest([t]) for t in untrained if exactly}
        self._marks = {t: (t._version, sample(t)) for t in untrained}

    def is_written(self, tensor: Tensor) -> bool:
        version, before = self._marks.get(tensor, (-1, tensor))
        return version != tensor._version or not torch.equal(sample(tensor), before)

    def is_common(self, tensor: Tensor) -> bool:
        """Whether it is, to the bit, as all nodes had it when they were marked `exactly`."""
        return tensor in self._digests and self._digests[tensor] == digest([tensor])

    def frozen(self, trained: Collection[Tensor]) -> dict[str, Tensor]:
        """The shared float parameters beside the `trained` ones, by name."""
        parameters = self._parameters()
        named = () if parameters.model is None else parameters.model.named_parameters()
        names = {p: f"parameter {i}" for i, p in enumerate(parameters.all)}
        names |= {param: name for name, param in named}
        return {
            name: param
            for param, name in names.items()
            if param not in trained and param not in parameters.private
            if param.is_floating_point() and not param.requires_grad
        }
