"""What the holders of the examples tell each other: small values, sums, and their errors."""

import os
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

import torchdec


class Refusal(ValueError):
    """An error that all sites raise at the same point, so that none waits for another."""


def launched() -> bool:
    """Whether this process is a part of a job, under torchrun or with a hub."""
    return "RANK" in os.environ or bool(os.environ.get("TORCHDEC_HUB"))


class Sites:
    """A network's nodes, each with its own examples. Without a network, one holder of them all.

    Attributes:
        size: The number of sites.
        local: The numbers of those in this process. The simulator has all.
        all_local: Whether no site is elsewhere, so that nothing needs to be sent.
    """

    def __init__(self, network: torchdec.Network | None = None) -> None:
        self._network = network
        self.size, self.local = (network.size, list(network.nodes)) if network else (1, [0])
        self.all_local = len(self.local) == self.size

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over all sites, from that over the local ones."""
        return tensor if self.all_local else self._network.sum(tensor)

    def gather(self, values: list[Any]) -> list[Any]:
        """Every site's JSON value, from those of the local sites."""
        if self.all_local:
            return values
        found = self._network.gather(values[0])
        return [found[site] for site in range(self.size)]

    def each(self, job: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
        """Like `map` over the local sites. The results stay here, but an error ends all sites."""
        results, errors = [], []
        for own in zip(*arguments, strict=True):
            try:
                results.append(job(*own))
                errors.append(None)
            except (ValueError, OSError) as error:
                if self.size == 1:
                    raise
                errors.append(str(error))
        failed = [f"site {i}: {e}" for i, e in enumerate(self.gather(errors)) if e is not None]
        if failed:
            raise Refusal("\n".join(failed))
        return results

    def in_turn(self, job: Callable[[], object]) -> None:
        """Run `job` once at each site, one after another and site 0 last. They may share a disk."""
        if self.all_local:
            job()
            return
        # Behind a hub, a site may have several ranks.
        first = not os.environ.get("TORCHDEC_HUB") or os.environ.get("RANK", "0") == "0"
        for turn in reversed(range(self.size)):
            self.each(lambda mine: mine and job(), [first and turn in self.local])


def check_alike(what: str, values: list[Any], advice: str) -> None:
    """Refuse unless every site's value is site 0's."""
    for site, value in enumerate(values):
        if value != values[0]:
            raise Refusal(f"{what} is {value} at site {site}, but {values[0]} at site 0. {advice}")
