"""What the drop-in optimizers share: their options, and all that surrounds the local step."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from torchdec import _checks
from torchdec.compression import Compressor
from torchdec.consensus import Consensus, Exact, Gossip, Penalty, Plan, TreeAverage
from torchdec.core import Method, Params, apply_prox
from torchdec.exchange import EdgeExchange, Exchange, TreeExchange
from torchdec.network import Communicator, NetworkLike
from torchdec.prox import L1, Box, Prox
from torchdec.training import tracking as tracker
from torchdec.training.asynchronous import AsynchronousLoop
from torchdec.training.auto_traffic import Stopwatch
from torchdec.training.clipping import clip_gradients
from torchdec.training.mixing import Mixer, Pace
from torchdec.training.outer import Outer
from torchdec.training.outer_loop import GossipLoop, MeanLoop, OuterLoop
from torchdec.training.traffic import Choice, Menu

_log = logging.getLogger("torchdec")


class LocalStepMethod(Method):
    """A local step, and then either the `Mixer` or an `OuterLoop`.

    A subclass writes `_local_step` and `_paces`.
    """

    _plan: Plan

    def __init__(
        self,
        params: Params,
        *,
        network: NetworkLike,
        consensus: Consensus | Exact | None,
        penalty: Penalty | None,
        compressor: Compressor | None,
        overlap: bool,
        local_steps: int,
        outer: Outer | None,
        fragments: int,
        tracking: bool,
        traffic: float | str | None,
        max_grad_norm: float | None,
        asynchronous: bool,
    ) -> None:
        if max_grad_norm is not None:
            max_grad_norm = _checks.positive("max_grad_norm", max_grad_norm)
        self._max_grad_norm = max_grad_norm
        self._local_steps = _checks.whole("local_steps", local_steps)
        self._outer, self._fragments = outer, _checks.whole("fragments", fragments)
        self._tracking, self._traffic = bool(tracking), _check_traffic(traffic)
        self._asynchronous = bool(asynchronous)
        if asynchronous:
            _refuse_waiting(
                traffic=traffic is not None,
                consensus=consensus not in (None, Gossip()),
                penalty=penalty is not None,
                outer=outer is not None,
                fragments=fragments > 1,
                tracking=tracking,
                L=bool(self._constants),
            )
        if traffic is not None:
            chosen: dict[str, Any] = {
                "compressor": compressor,
                "consensus": consensus,
                "penalty": penalty,
            }
            chosen |= {"local_steps": local_steps, "outer": outer, "fragments": fragments}
            if given := [name for name, value in chosen.items() if value not in (None, 1)]:
                raise ValueError(
                    f"traffic= chooses the method itself. Leave out {' and '.join(given)}, or "
                    "leave out traffic=."
                )
            consensus = TreeAverage()
        self._plan = Plan(consensus, penalty, compressor, known_constants=bool(self._constants))
        self._check_outer_loop()
        in_a_loop = outer is not None or fragments > 1 or self._asynchronous
        self._compressed = compressor is not None or traffic is not None
        self._exact_mean = isinstance(consensus, TreeAverage) and (in_a_loop or self._compressed)
        self._in_a_loop = in_a_loop or self._exact_mean
        # Tracking waits for a round of its own anyway, and is more accurate without late messages.
        overlap = overlap and not (self._in_a_loop or tracking)
        self._mixer = Mixer(self._plan, overlap, local_steps)
        channels = ("x", "h") if tracking else ("x",)
        super().__init__(params, network=network, compressor=compressor, channels=channels)
        self._loop: OuterLoop | AsynchronousLoop | None = None
        self._stopwatch = Stopwatch(self._space)
        if not (self._in_a_loop or self._constants):
            self._mixer.start(self._space)
        elif traffic is None:
            self._start_loop()
        elif isinstance(self._traffic, float) and self.network.size > 1:
            self._announce(self._menu().within(self._traffic))

    def _local_step(self) -> None:
        raise NotImplementedError

    def _paces(self) -> list[Pace]:
        raise NotImplementedError

    def _check_outer_loop(self) -> None:
        outer, fragments, plan = self._outer, self._fragments, self._plan
        if not isinstance(outer, Outer | None):
            raise ValueError(f"outer must be an Outer(lr, momentum), but is {outer!r}.")
        if fragments > self._local_steps:
            raise ValueError(
                f"each of {fragments} fragments needs a step for its turn, but local_steps is "
                f"{self._local_steps}. Raise local_steps, or use fewer fragments."
            )
        if fragments > 1 and not (plan.single_round or isinstance(plan.hook, TreeAverage)):
            raise ValueError("fragments travel by Gossip() or TreeAverage(). Use one of those.")
        if outer is not None and plan.penalised:
            raise ValueError("a penalty is matched to the local steps alone. Leave outer out.")

    def _check_sharding(self) -> None:
        for pace in self._paces():
            if not isinstance(pace.prox, L1 | Box | None):
                raise ValueError(
                    f"{pace.prox!r} would see one shard of the parameters. A sharded model takes "
                    "only L1 and Box, which treat each entry by itself."
                )

    def _open_exchange(self, channel: str, comm: Communicator, like: Tensor) -> Exchange:
        if self._traffic == "auto" and comm.simulated:
            raise ValueError(
                'traffic="auto" times real links, and the simulator has none. Give a share, such '
                "as traffic=1/100."
            )
        if self._asynchronous and comm.size > 1:
            _check_asynchronous(comm)
            return EdgeExchange(comm, like, self._compressor, damped=True)
        fragments = self._fragments if channel == "x" else 1
        if self._exact_mean and comm.size > 1:
            return TreeExchange(comm, like, self._compressor, fragments=fragments)
        return self._plan.open(comm, like, fragments)

    def _start_loop(self) -> None:
        if isinstance(self._space.exchange, TreeExchange):
            self._loop = MeanLoop(self._space, self._local_steps, self._outer)
        elif isinstance(self._space.exchange, EdgeExchange):
            self._loop = self._comm.links.asynchronous = AsynchronousLoop(
                self._space, self._local_steps
            )
        elif self._in_a_loop:
            self._loop = GossipLoop(self._space, self._local_steps, self._outer, self._plan)

    def _menu(self) -> Menu:
        assert isinstance(self._space.exchange, TreeExchange)
        adaptive = any("betas" in group for group in self.param_groups)
        return Menu(self._space.exchange, adaptive, self._tracking)

    def _announce(self, choice: Choice) -> None:
        share = self._menu().share(choice)
        traffic = f'"{self._traffic}"' if self._traffic == "auto" else f"{self._traffic:g}"
        _log.info("traffic=%s sends 1/%.1f of all-reduce's bytes: %s", traffic, 1 / share, choice)
        self._adopt(choice)
        self.memory["choice"] = list(choice)

    def _adopt(self, choice: Choice) -> None:
        self._local_steps, self._outer = choice.local_steps, choice.outer
        for name, exchange in self._space.exchanges.items():
            assert isinstance(exchange, TreeExchange)
            exchange.use(choice.compressor, choice.fragments if name == "x" else 1)
        self._start_loop()

    def _prepare_for(self, saved: dict[str, Any]) -> None:
        if "choice" in saved["memory"]:
            self._adopt(Choice(*saved["memory"]["choice"]))
        elif self._traffic == "auto":
            self._loop, self._outer, self._stopwatch = None, None, Stopwatch(self._space)

    def _holds_for_any_node(self, name: str) -> bool:
        return name == "outer momentum" or bool(self._constants)

    def _outlasts_regrouping(self, name: str) -> bool:
        return name == "choice" or self._holds_for_any_node(name)

    def _after_retiring(self) -> None:
        if self._loop is not None:
            self._loop.prepare()

    def _update_in_place(self) -> None:
        space, paces, together = self._space, self._paces(), self.network.size > 1
        if self._loop is not None:
            self._loop.prepare()
        scale = 1.0 if self._outer is None else self._outer.inner_scale
        if self._idle:
            # A prox then only keeps to its constraint, and a penalty still matches the others'.
            paces = [pace._replace(prox=_projection(pace.prox)) for pace in paces]
            if self._tracking:
                tracker.note_no_gradient(space)
        else:
            if self._tracking and together:
                tracker.correct_gradients(space)
            if self._max_grad_norm is not None:
                clip_gradients(space.layout, self._max_grad_norm)
            with _scaled_rates(self.param_groups, scale):
                self._local_step()
        if self._in_a_loop:
            self._step_outer_loop(paces, scale)
        else:
            self._mixer.step(space.clock, paces)
        undecided = self._traffic == "auto" and self._loop is None
        period = tracker.tracking_period(self._local_steps, self._compressed)
        if self._tracking and together and not undecided and (space.clock + 1) % period == 0:
            tracker.update_correction(space, period)
        timed = undecided and together and self._stopwatch.tick()
        if timed and (choice := self._stopwatch.choose(self._menu())):
            self._announce(choice)

    def _step_outer_loop(self, paces: Sequence[Pace], scale: float) -> None:
        layout, proxes = self._space.layout, [pace.prox for pace in paces]
        if self._loop is not None:
            self._loop.step(self._space.clock)
        if any(prox is not None for prox in proxes):
            strides = [scale * pace.stride for pace in paces]
            layout.write(apply_prox(layout.read(), layout, proxes, strides))

    def _describe_loop(self) -> str | None:
        if self._traffic is not None:
            return f"traffic={self._traffic!r}"
        if self._asynchronous:
            return "asynchronous gossip"
        kind = "an exact mean" if self._exact_mean else "gossip"
        return f"{kind} with fragments={self._fragments}" if self._in_a_loop else None

    def _identity(self) -> dict[str, Any]:
        return {"outer loop": self._describe_loop()} | super()._identity()

    def _shared_settings(self) -> dict[str, str]:
        loop = {"their outer loop": str(self._describe_loop()), "outer": str(self._outer)}
        return loop if self._constants else loop | self._mixer.settings(self._paces())


def _projection(prox: Prox | None) -> Prox | None:
    return None if prox is None else lambda x, step: prox(x, 0.0)


def _refuse_waiting(**given: bool) -> None:
    if names := [name for name, present in given.items() if present]:
        raise ValueError(
            f"with {' and '.join(names)}, ranks wait for each other, and asynchronous=True never "
            "waits. To send less, give it a compressor or local_steps."
        )


def _check_asynchronous(comm: Communicator) -> None:
    if comm.simulated:
        raise ValueError("asynchronous=True needs real processes: simulated nodes keep one pace.")
    if comm.links.backend != "gloo":
        raise ValueError('asynchronous=True needs gloo. Pass network=connect(backend="gloo").')
    if not comm.topology.cyclic:
        raise ValueError("asynchronous=True uses fixed edges. Give a graph, and not a function.")
    comm.graphs.refuse_negative_weights("asynchronous=True")
    if comm.meetings.members > 1:
        raise ValueError("asynchronous=True needs a network that no other optimizer has used.")


def _check_traffic(traffic: Any) -> float | str | None:
    if traffic is None or traffic == "auto":
        return traffic
    if isinstance(traffic, str) or not 0 < _checks.finite("traffic", traffic) <= 1:
        raise ValueError(
            'traffic must be "auto", or a share of all-reduce\'s bytes above 0 and at most 1, such '
            f"as 1/100, but is {traffic!r}."
        )
    return float(traffic)


@contextmanager
def _scaled_rates(groups: list[dict[str, Any]], scale: float) -> Iterator[None]:
    rates = [(g, g["lr"]) for g in groups if scale != 1 and g.get("lr") is not None]
    for group, lr in rates:
        group["lr"] = scale * lr
    try:
        yield
    finally:
        for group, lr in rates:
            group["lr"] = lr
