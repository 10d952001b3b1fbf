"""The keywords that the drop-in optimizers share."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from torchdec import _checks, combinations
from torchdec.compression import Compressor
from torchdec.consensus import (
    Consensus,
    Exact,
    Gossip,
    Penalty,
    SecureAverage,
    TreeAverage,
    describe_hook,
)
from torchdec.core import Constant
from torchdec.exchange import Coding
from torchdec.training.gauge import NOTES
from torchdec.training.outer import Outer
from torchdec.training.outer_optimizer import OuterOptimizer
from torchdec.training.shared_momentum import SharedMomentum

# What `traffic=` chooses, unless it is given.
_CHOSEN = {"local_steps": 1, "fragments": 1, "outer": None, "delay": None}


@dataclass
class Options:
    """With `own_rounds`, the user ends each round, and `local_steps` is 1."""

    consensus: Consensus | Exact | None
    penalty: Penalty | None
    compressor: Compressor | None
    overlap: bool
    local_steps: int
    traffic: float | str | None
    outer: Outer | SharedMomentum | OuterOptimizer | None
    fragments: int
    delay: int | None
    tracking: bool
    max_grad_norm: float | None
    asynchronous: bool
    weight: Constant | None
    private: Sequence[str] | None
    offload: bool
    own_rounds: bool

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        own: dict[str, Any] = {field.name: arguments.get(field.name) for field in fields(cls)}
        own["own_rounds"] = arguments["local_steps"] is None
        own["local_steps"] = 1 if own["own_rounds"] else own["local_steps"]
        if callable(outer := own["outer"]) and outer not in (Outer, SharedMomentum):
            own["outer"] = OuterOptimizer(outer)
        exact = own["own_rounds"] or isinstance(own["outer"], OuterOptimizer)
        if exact and all(own[name] is None for name in ("consensus", "penalty", "traffic")):
            own["consensus"] = TreeAverage()
        return cls(**own)

    def __post_init__(self) -> None:
        self.local_steps = _checks.whole("local_steps", self.local_steps)
        self.fragments = _checks.whole("fragments", self.fragments)
        if self.delay is not None:
            self.delay = _checks.whole("delay", self.delay, minimum=0)
        if self.max_grad_norm is not None:
            self.max_grad_norm = _checks.positive("max_grad_norm", self.max_grad_norm)
        if not isinstance(self.outer, Outer | SharedMomentum | OuterOptimizer | None):
            raise ValueError(
                "outer must be an Outer(lr, momentum), SharedMomentum(), or a function that makes "
                "an optimizer, as `lambda params: torch.optim.Adam(params)`, but is "
                f"{self.outer!r:.80}."
            )
        if (traffic := self.traffic) is not None and traffic != "auto":
            if isinstance(traffic, str) or not 0 < _checks.finite("traffic", traffic) <= 1:
                raise ValueError(
                    'traffic must be "auto", or a share of all-reduce\'s bytes above 0 and at most '
                    f"1, such as 1/100, but is {traffic!r}."
                )
            self.traffic = float(traffic)

    def check_period(self) -> None:
        if self.traffic is None or self.local_steps > 1:
            for name in ("fragments", "delay"):
                if (getattr(self, name) or 0) > self.local_steps:
                    raise ValueError(
                        f"{name}={getattr(self, name)} needs as many steps between two turns of a "
                        f"fragment, but local_steps is {self.local_steps}. Raise local_steps."
                    )

    @property
    def given(self) -> dict[str, Any]:
        """Those that `traffic=` would choose, but for the compressor."""
        return {
            name: own
            for name, default in _CHOSEN.items()
            if (own := getattr(self, name)) != default
        }

    @property
    def features(self) -> frozenset[str]:
        flags = ("traffic", "tracking", "max_grad_norm", "asynchronous", "private", "offload")
        present = {name: getattr(self, name) for name in flags}
        present["weight"] = self.weight is not None
        present[combinations.AUTO] = self.traffic == "auto"
        present["SharedMomentum"] = self.shares_momentum
        present[combinations.OWN_ROUNDS] = self.own_rounds
        present[combinations.OUTER_OPTIMIZER] = isinstance(self.outer, OuterOptimizer)
        return combinations.present(present).union(self.given)

    @property
    def exact_mean(self) -> bool:
        """Whether the nodes take the mean of their updates, and not of their parameters."""
        parts = self.compressor is not None or self.given.keys() - {"local_steps"}
        return self.chooses_graph or bool(isinstance(self.consensus, TreeAverage) and parts)

    @property
    def chooses_graph(self) -> bool:
        """Whether it always takes exact means, so that it wants the graph with the fewest hops."""
        federated = self.own_rounds or self.masked or isinstance(self.outer, OuterOptimizer)
        return self.traffic is not None or federated

    @property
    def masked(self) -> bool:
        return isinstance(self.consensus, SecureAverage)

    @property
    def shares_momentum(self) -> bool:
        return isinstance(self.outer, SharedMomentum)

    @property
    def amplifies(self) -> bool:
        """Whether the nodes go further along an update than the local steps went, or less far."""
        return self.outer.moves if isinstance(self.outer, Outer) else self.outer is not None

    def messages(self, channel: str) -> tuple[int, Coding]:
        """The fragments and the coding of a channel. Adam would blow up any noise in tracking's."""
        if channel != "x":
            return 1, Coding(keeps_zeros=True)
        return self.fragments, Coding(prompt=self.shares_momentum, notes=NOTES * self.amplifies)

    @property
    def single_round(self) -> bool:
        return self.penalty is None and self.consensus in (None, Gossip())

    @property
    def mixing_has_momentum(self) -> bool:
        """An outer step that moves anything takes its place, and delays would upset it."""
        return not (self.amplifies or self.exact_mean or self.asynchronous or self.fragments > 1)

    @property
    def overlaps(self) -> bool:
        """A reply that is several steps old would push the nodes apart. Tracking waits anyway."""
        plain = self.mixing_has_momentum and self.single_round and self.local_steps == 1
        return bool(self.overlap and plain and not self.tracking)

    @property
    def lateness(self) -> int | None:
        """The steps that a round takes, or `None` for those until the next one starts."""
        late = self.overlaps or self.fragments > 1 or self.asynchronous
        return None if late and self.delay is None else self.delay or 0

    def describe(self) -> str | None:
        """How the nodes exchange, in a checkpoint's words."""
        if self.traffic is not None:
            words = [f"{k}={v!r}" for k, v in ({"traffic": self.traffic} | self.given).items()]
            given = [] if self.compressor is None else [describe_hook(self.compressor)]
            return ", ".join(words + given)
        if self.asynchronous:
            return "asynchronous gossip"
        if self.exact_mean or self.outer is not None or self.fragments > 1:
            kind = "an exact mean" if self.exact_mean else "gossip"
            return (
                f"{kind} with fragments={self.fragments}"
                + " and one momentum" * self.shares_momentum
                + f" and {str(self.outer).partition('(')[0]}"
                * isinstance(self.outer, OuterOptimizer)
                + ", in rounds that exchange() ends" * self.own_rounds
                + ", under masks" * self.masked
            )
        return None

    def as_arguments(self) -> str:
        """Those of an exact mean."""
        words = f"compressor={describe_hook(self.compressor)}, local_steps={self.local_steps}"
        words += f", fragments={self.fragments}, outer={self.outer}"
        return f"consensus=TreeAverage(), {words}" + f", delay={self.delay}" * (
            self.delay is not None
        )
