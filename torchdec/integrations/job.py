"""A framework's optimizers, and which weights its models hold: this rank's own, or the mean."""

import inspect
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchdec.core import Method, digest, saver_of, workspace_of
from torchdec.network import ANY_GRAPH, Network, communicator_of, connect, for_exact_means
from torchdec.sites import site_arguments
from torchdec.training import Decentralized

OPTIONS = {*inspect.signature(Decentralized).parameters, "buffers", "evaluate_on"} - {
    "optimizer",
    "model",
}
# Samplers add the epoch to their seed, so the sites' lie this far apart.
_APART = 1_000_003
_log = logging.getLogger("torchdec")
# For each optimizer, the tensors that differ between the ranks.
Weights = list[dict[str, Tensor]]
View = Callable[[Any], AbstractContextManager[None]]


def advance(scheduler: Any, steps: int) -> None:
    """One that goes by the loss has nothing to count."""
    for _ in range(0 if isinstance(scheduler, ReduceLROnPlateau) else steps):
        scheduler.step()


@contextmanager
def replaced(owner: Any, **attributes: Any) -> Iterator[None]:
    before = {name: vars(owner)[name] for name in attributes if name in vars(owner)}
    vars(owner).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del vars(owner)[name]
        vars(owner).update(before)


def lent_state(optimizer: Method) -> dict[str, Any]:
    """Its `state_dict` with the very tensors, as a plain optimizer gives them to be saved."""
    with saver_of(optimizer).lending():
        return optimizer.state_dict()


def take_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Remove torchdec's from a constructor's keyword arguments."""
    return {name: arguments.pop(name) for name in sorted(OPTIONS & arguments.keys())}


class Job:
    """Frameworks save in the middle of an evaluation, so here the state can be read at any time.

    Attributes:
        counters: By name, what moves a schedule or a loop on by so many steps that it has missed.
        defaults: Gives the options that the framework's settings imply, when an optimizer comes.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = dict(options)
        self._network = self._options.pop("network", ANY_GRAPH)
        self._buffers = self._options.pop("buffers", None)
        self.evaluate_on = self._options.pop("evaluate_on", "averaged")
        if self.evaluate_on not in ("averaged", "agreed"):
            raise ValueError(
                f'evaluate_on must be "averaged" or "agreed", but is {self.evaluate_on!r}.'
            )
        self.optimizers: list[Method] = []
        self.counters: dict[str, Callable[[int], None]] = {}
        self.defaults: Callable[[], dict[str, Any]] = dict
        # This rank's weights, while the mean stands in for them.
        self._own: Weights | None = None
        # After training: the digest of the mean, and the weights that it has replaced for good.
        self._last: tuple[str, Weights] | None = None
        self._superseded = False

    @property
    def shows_mean(self) -> bool:
        return self._own is not None

    @property
    def finished(self) -> bool:
        return self._last is not None

    @property
    def parted(self) -> bool:
        """Whether the ranks have had a step in which their weights could come to differ."""
        return any(o.steps and o.network.size > 1 for o in self.optimizers)

    @property
    def site(self) -> int | None:
        """Its number, if the framework's processes are one site, among which it should use DDP."""
        if isinstance(self._network, Network):
            return self._network.nodes[0] if communicator_of(self._network).site.ranks else None
        arguments = site_arguments()
        return arguments and arguments.node

    def data_seed(self, seed: int) -> int:
        """A site's own, so that sites with one data set draw different batches."""
        node = self.site or 0
        _log.info(
            "site %d shares all of its data among its own ranks, and shuffles them in an order of "
            "its own.",
            node,
        )
        return (seed + _APART * node) % 2**32

    def make_up(self) -> None:
        """After a return to a running job, move the framework on to the job's step."""
        spaces = [workspace_of(optimizer) for optimizer in self.optimizers]
        for space in spaces:
            space.member.catch_up(0)  # A scheduler or a checkpoint may have come since.
        if not spaces or (missed := spaces[0].skipped) <= 0:
            return
        spaces[0].skipped = 0
        rates = [(g, g["lr"]) for o in self.optimizers for g in o.param_groups if "lr" in g]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")
            for counter in self.counters.values():
                counter(missed)
        for group, lr in rates:
            group["lr"] = lr

    def add(
        self, optimizer: Any, model: nn.Module | None, device: torch.device, processes: int
    ) -> Method:
        """Decentralize an optimizer of a framework that has so many `processes`, on one network."""
        if not isinstance(optimizer, Method):
            if self._options.get("traffic") is not None:
                self._network = for_exact_means(self._network)
            if not isinstance(self._network, Network):
                self._network = connect(self._network, device=device)
            _check_size(self._network, processes)
            options = self.defaults() | self._options
            optimizer = Decentralized(optimizer, network=self._network, model=model, **options)
        elif self._options:
            raise ValueError(
                f"the optimizer is decentralized already, so {' and '.join(self._options)} would "
                "have no effect. Pass a plain optimizer, or give the options to that one."
            )
        else:
            _check_size(optimizer.network, processes)
        workspace_of(optimizer).integrated = True
        self.add_again(optimizer)
        return optimizer

    def add_again(self, optimizer: Method) -> None:
        if optimizer not in self.optimizers:
            self.optimizers.append(optimizer)

    def clear(self) -> None:
        self.optimizers, self._last = [], None

    def before_step(self) -> None:
        if self.shows_mean:
            raise RuntimeError(
                "step() was called inside averaged(), where the parameters are only borrowed. "
                "Call it after the `with` block."
            )
        self._last = None
        self.make_up()

    def averaged(self) -> AbstractContextManager[None]:
        """A context in which the models hold the mean. Every rank enters it."""
        return self._showing(self._mean_of)

    def agreed(self) -> AbstractContextManager[None]:
        """As `averaged`, with the weights that all ranks last agreed on. It sends nothing."""
        return self._showing(lambda optimizer: optimizer.agreed())

    def evaluating(self) -> AbstractContextManager[None]:
        return self.agreed() if self.evaluate_on == "agreed" else self.averaged()

    def _mean_of(self, optimizer: Method) -> AbstractContextManager[None]:
        return optimizer.averaged(self._buffers)

    @contextmanager
    def _showing(self, view: View) -> Iterator[None]:
        if self.shows_mean or self.finished:
            yield
            return
        own = self._own = self._swap_in(view)
        try:
            yield
        finally:
            self._own = None
            self._load(own)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """A context that undoes all writes to the weights, and to their float32 copies."""
        slots = [slot for o in self.optimizers for slot in workspace_of(o).layout.slots]
        weights, copies = self._copy(), [(s, s.work.clone()) for s in slots if s.copied]
        try:
            yield
        finally:
            self._load(weights)
            for slot, values in copies:
                slot.work.copy_(values)

    def average(self) -> Weights:
        """Replace whatever the models hold by its mean over the ranks, and return what it was."""
        return self._swap_in(self._mean_of)

    def finish(self) -> None:
        """Leave the mean in every rank's models."""
        if not (self.finished or self.shows_mean):
            own = self.average()
            self._last = self.digest(), own

    def warn_unless_mean(self, cure: str) -> None:
        if self.parted and not (self.finished or self.shows_mean):
            warnings.warn(
                f"training is under way, so these are rank {self.optimizers[0].network.nodes[0]}'s "
                f"own weights, and not the mean of all ranks'. {cure}",
                stacklevel=3,
            )

    def own_state(self) -> dict[str, Any]:
        """What this rank needs, beside the mean model, to go on exactly."""
        weights = self._own
        if self._last is not None and self._last[0] == self.digest():
            weights = self._last[1]
        states = list(map(lent_state, self.optimizers))
        weights = weights or [workspace_of(each).lend_weights() for each in self.optimizers]
        return {"optimizers": states, "weights": weights}

    def load_own_state(self, state: dict[str, Any]) -> None:
        if len(state["optimizers"]) != len(self.optimizers):
            raise ValueError(
                f"the checkpoint has {len(state['optimizers'])} optimizers, but this job has "
                f"{len(self.optimizers)}. Load it once the same ones have been made."
            )
        for optimizer, saved in zip(self.optimizers, state["optimizers"], strict=True):
            self.load(optimizer, saved)
        self._load([_without_list(saved) | saved for saved in state["weights"]])

    def state_of(self, optimizer: Method) -> dict[str, Any]:
        """For the framework's own file. Beside the mean, it is a state that any rank may adopt."""
        state = lent_state(optimizer) if self.shows_mean else optimizer.state_dict()
        beside_mean = self.shows_mean or self.finished
        return saver_of(optimizer).portable(state) if beside_mean else state

    def load(self, optimizer: Method, state: dict[str, Any]) -> None:
        """It takes a plain optimizer's state too, as from a run under DDP."""
        if self._superseded:
            return
        if self.shows_mean:
            raise RuntimeError("a state was loaded inside averaged(). Load it after the block.")
        self._last = None
        if isinstance(optimizer, Decentralized) and _is_plain(state):
            optimizer.optimizer.load_state_dict(state)
        else:
            optimizer.load_state_dict(state)

    def superseded(self, own: object) -> AbstractContextManager[None]:
        """A context in which no state is loaded, if this rank's `own` is to replace it anyway."""
        return replaced(self, _superseded=own is not None)

    def digest(self) -> str:
        return digest(s.param for o in self.optimizers for s in workspace_of(o).layout.slots)

    def _swap_in(self, view: View) -> Weights:
        with ExitStack() as contexts:
            for optimizer in self.optimizers:
                contexts.enter_context(view(optimizer))
            # The parameters keep the mean. Only the few other tensors need copies.
            mean = self._copy(trained=False)
            aside = [workspace_of(o).loans[-1].keep() for o in self.optimizers]
        # Only now, since a rank goes on mixing while it waits for the others.
        own = self._copy(trained=False)
        self._load(mean)
        return [rest | trained for rest, trained in zip(own, aside, strict=True)]

    def _copy(self, trained: bool = True) -> Weights:
        return [workspace_of(optimizer).copy_weights(trained) for optimizer in self.optimizers]

    def _load(self, weights: Weights) -> None:
        for optimizer, saved in zip(self.optimizers, weights, strict=False):
            workspace_of(optimizer).load_weights(saved)


def _check_size(network: Network, processes: int) -> None:
    site = communicator_of(network).site
    if (size := site.size if site.ranks else network.size) != processes:
        raise ValueError(
            f"the {'site' if site.ranks else 'network'} has {size} "
            f"{'ranks' if site.ranks else 'nodes'}, but the framework shares the data among "
            f"{processes} processes. Give it a device for each; without GPUs, tell it to use the "
            "CPU."
        )


def _without_list(saved: dict[str, Tensor]) -> dict[str, Tensor]:
    """Older checkpoints name a compiled model's buffers as those of the first in a list."""
    inner = {name[2:]: tensor for name, tensor in saved.items() if name.startswith("0.")}
    return {name if "." in name else f".{name}": tensor for name, tensor in inner.items()}


def _is_plain(state: dict[str, Any]) -> bool:
    return "torchdec" not in state and "lr" in state["param_groups"][0]
