"""Weights that the user loads before or after the handshake, and before the first step."""

import hashlib
import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from torchdec.core import model_tensors
from torchdec.core.parameters import Parameters
from torchdec.core.sharding import local
from torchdec.network import Communicator

_SAMPLES = 64
# The attribute that holds a parameter's version as of its last decentralized step.
_MARK = "_torchdec_version"


def mark_as_trained(params: Iterable[Tensor]) -> None:
    for param in params:
        setattr(param, _MARK, param._version)


def is_as_trained(param: Tensor) -> bool:
    """Whether a decentralized optimizer was the last to write to it."""
    return getattr(param, _MARK, None) == param._version


def digest(tensors: Iterable[Tensor]) -> str:
    total = hashlib.sha256()
    for tensor in tensors:
        values = local(tensor).detach().cpu().resolve_conj().contiguous().view(-1)
        total.update(values.view(torch.uint8).numpy().data)
    return total.hexdigest()


def all_equal(x: Tensor, comm: Communicator) -> bool:
    """Whether all nodes have the same `x`, to the bit."""
    digests = [digest([row]) for row in x]
    return len(set().union(*comm.gather(digests, list[str]).values())) == 1


class Start:
    """Gives all nodes node 0's tensors, and remembers what they had until the first step."""

    def __init__(self, parameters: Parameters, comm: Communicator) -> None:
        params, shared, hidden = parameters.all, parameters.shared, parameters.hidden
        self._params, self._comm, self._own = params, comm, digest(params)
        public = [param for param in params if param not in hidden.params]
        self._trained = any(map(is_as_trained, public))
        buffers = [] if parameters.model is None else list(parameters.model.buffers())
        told = digest(public) if hidden else self._own
        firsts = [level.agree({}, told, str)[0] for level in comm.levels]
        differs = comm.simulated or set(firsts) != {told} or bool(hidden and comm.site.replicated)
        displaced = [*buffers, *params] if differs else buffers
        self._displaced = [(t, local(t).detach().to("cpu", copy=True)) for t in displaced]
        for level in comm.levels:
            # A site's replicas have its private tensors in common.
            own = shared if level is comm else shared + hidden.tensors
            model_tensors.broadcast(own if comm.simulated else _unequal(own, level), level)
        self._common = digest(params) if differs else self._own
        unwatched = set(buffers)
        self._samples = {t: sample(t) for t in shared if t not in unwatched}

    def give_back(self, saved: str | None) -> None:
        """Undo the handshake, if it replaced the weights that a checkpoint has the digest of."""
        if saved == self._own and digest(self._params) == self._common:
            for tensor, values in self._displaced:
                model_tensors.assign(local(tensor).detach(), values.to(tensor.device))
        if saved is not None:
            self._displaced = []

    def begin(self, afresh: bool) -> None:
        """Follow the first step's handshake. It is `afresh` unless a state has been loaded."""
        if afresh and self._own != self._common and self._trained:
            warnings.warn(
                "making this optimizer has replaced this rank's weights by rank 0's, so what it "
                "had learnt since the last exchange is lost. Keep one optimizer; or first take "
                "the mean in the old one's averaged(), and load that on every rank.",
                stacklevel=1,
            )

    def check(self) -> None:
        """Compare the ranks, and raise if rank 0 has loaded weights and another has not."""
        changes = [_change(sample(tensor), before) for tensor, before in self._samples.items()]
        setup, shape = {"their checkpoint": "none"}, list[str | None]
        levels = [level.agree(setup, changes, shape) for level in self._comm.levels]
        for loaded in (each for level in levels for each in zip(*level, strict=True)):
            if loaded[0] is None or set(loaded) != {loaded[0], None}:
                continue
            raise ValueError(
                f"rank 0 has got new weights since the optimizer was made, and rank "
                f"{loaded.index(None)} has not, so mixing would blend the two. Load them before "
                "making the optimizer, which gives every rank rank 0's; or load them on every rank."
            )


def _unequal(tensors: list[Tensor], comm: Communicator) -> list[Tensor]:
    """Those that differ between the ranks. A pretrained model need not cross a slow link."""
    if comm.size == 1:
        return []
    digests = comm.agree({}, [digest([tensor])[:16] for tensor in tensors], list[str])
    return [tensor for tensor, *each in zip(tensors, *digests, strict=True) if len(set(each)) > 1]


def sample(tensor: Tensor) -> Tensor:
    """A few of its entries, on the CPU."""
    flat = local(tensor).detach().to_dense().reshape(-1)
    return flat[:: len(flat) // _SAMPLES + 1].to("cpu", copy=True)


def _change(now: Tensor, before: Tensor) -> str | None:
    """A digest, if most entries are new. A forward pass may change a few, as with `max_norm`."""
    changed = now.shape != before.shape or 2 * int((now != before.to(now)).sum()) > len(now)
    return digest([now])[:16] if changed else None
