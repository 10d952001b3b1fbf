"""Tensors that no exchange carries, and that the loop may write all the same."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from torchdec.core.parameters import Parameters
from torchdec.core.start import digest, sample
from torchdec.network import Communicator


def is_statistic(name: str) -> bool:
    """Whether a buffer is a normalization layer's."""
    return name.rpartition(".")[2] in ("running_mean", "running_var")


class Untrained:
    """Knows the shared ones that have changed, by their version and by a sample of their entries.

    A frozen model may be far larger than what is trained, so no more of it is read.

    Attributes:
        differing: The names of the frozen parameters that have been found to differ between nodes.
    """

    def __init__(self, parameters: Callable[[], Parameters]) -> None:
        self._parameters, self.differing = parameters, set[str]()
        self._digests: dict[Tensor, str] = {}
        self._marks: dict[Tensor, tuple[int, Tensor]] = {}

    @property
    def shared(self) -> list[Tensor]:
        return self._parameters().shared

    def mark(self) -> None:
        """Follow the handshake, after which all nodes have the same."""
        self._marks = {t: (t._version, sample(t)) for t in self.shared if not t.requires_grad}

    def find_common(self, comm: Communicator) -> None:
        """Every rank calls it, and learns which ones all have alike."""
        shared, model = self.shared, self._parameters().model
        buffers = () if model is None else model.named_buffers()
        statistics = {buffer for name, buffer in buffers if is_statistic(name)}
        fixed = ((i, t) for i, t in enumerate(shared) if not (t.requires_grad or t in statistics))
        own = {i: digest([tensor]) for i, tensor in fixed}
        told = comm.gather({str(i): each for i, each in own.items()}, dict[str, str]).values()
        alike = (i for i in own if all(theirs.get(str(i)) == own[i] for theirs in told))
        self._digests = {shared[i]: own[i] for i in alike}

    def is_written(self, tensor: Tensor) -> bool:
        version, before = self._marks.get(tensor, (-1, tensor))
        return version != tensor._version or not torch.equal(sample(tensor), before)

    def is_common(self, tensor: Tensor) -> bool:
        """Whether it is, to the bit, as all nodes had it when they last compared."""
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
