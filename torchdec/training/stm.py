"""The decentralized similar triangles method."""

import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchdec import _checks, combinations
from torchdec.compression import Compressor
from torchdec.consensus import Consensus, Exact, Penalty, check_prox
from torchdec.core import Constant, Groups, Params, Traits, constants
from torchdec.network import ANY_GRAPH, NetworkLike
from torchdec.prox import Prox
from torchdec.training import nesterov
from torchdec.training.base import DropIn, Form
from torchdec.training.families import Family
from torchdec.training.local_steps import LocalSteps
from torchdec.training.options import Options
from torchdec.training.outer import Outer
from torchdec.training.outer_optimizer import MakeOptimizer
from torchdec.training.pace import Pace
from torchdec.training.shared_momentum import SharedMomentum
from torchdec.training.triangles import Triangles

_DEFAULT_MOMENTUM = 0.9
# torch's SGD would obey these in a group, so ignoring another value would be silently wrong.
_FIXED_SETTINGS = {"nesterov": True, "dampening": 0, "maximize": False}


class DecentralizedSTM(DropIn):
    """An accelerated gradient method for nodes that talk only to their neighbours.

    Each node steps on its own data, then moves towards its neighbours. Making the optimizer
    gives all nodes node 0's parameters and buffers. It has two forms.

    **With `lr`**, for neural networks. The local step is that of `torch.optim.SGD(nesterov=True)`,
    and torch's schedulers work. Mixing adds `d = (W − I)y` and has a momentum `c` of its own:

        local step;   c = αc + ρd;   y = y + d + αc

    `α = β^0.4`, and `ρ ≤ 3/4` follows from the graph's period and the compressor.

    With `overlap`, `d` is from the parameters that the last step left, and travels during forward
    and backward. That costs stability: on a quadratic, `lr · L` must stay under about 0.5, where
    `overlap=False` keeps SGD's 1.35.

    **With `L` and `mu`**, for convex problems. It needs no tuning, and about `√(L/μ) ln(1/ε)`
    gradients, or `√(L/ε)` if `mu = 0`. The parameters hold `y`, where the gradient `g` is taken;
    the answer is `x`, which `solution()` shows:

        u = prox(consensus(u + γμ(y − u) − γg));   x = τu + (1 − τ)x;   y = τ'u + (1 − τ')x

    Args:
        params: A module, parameters, or parameter groups. A group may have its own `lr`,
            `momentum`, `weight_decay` and `prox`.
        lr: The learning rate. Give exactly one of `lr` and `L`.
        momentum: `β`, with `lr`.
        weight_decay: Adds `weight_decay · y` to the gradient. `L` and `mu` must include it.
        L: The smoothness of this node's loss; in the simulator, one value or one for each node.
            The largest holds for all.
        mu: Its strong convexity, given in the same way. The smallest holds for all.
        network: A `Network`, or a topology to `connect` with. If you give none, `traffic` chooses
            the graph with the fewest hops.
        consensus: By default `Gossip()` with `lr`, and `Exact()` with `L`.
        penalty: A price on disagreement, in place of consensus.
        compressor: Makes the messages smaller.
        prox: A non-smooth term or constraint, on each group's parameters as one vector.
        overlap: Hide the exchange behind forward and backward. It applies with `lr`, a single
            round of gossip, and no local steps, outer step or tracking.
        local_steps: With `lr`, exchange only in every `local_steps`-th step. On the complete graph
            this is FedAvg. With `None`, only `exchange()` communicates.
        model: The module, when `params` is not one, so that its buffers are shared and averaged.
        traffic: With `lr`, as for `Decentralized`. So are `outer`, `fragments`, `delay`,
            `tracking`, `max_grad_norm`, `asynchronous`, `weight`, `private` and `offload`.
        mean_constants: Run on the means of the nodes' `L` and `mu`. Where those differ much, that
            takes far fewer gradients. Each step then repeats its consensus as often as needed.

    Examples:
        >>> import torch
        >>> model = nn.Linear(2, 1)
        >>> optimizer = DecentralizedSTM(model, lr=0.1, network="ring")
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     (model(torch.ones(2)) - 3).square().sum().backward()
        ...     optimizer.step()
        >>> with optimizer.averaged():
        ...     print(round(model(torch.ones(2)).item(), 3))
        3.0

    Reference:
        Rogozin: Decentralized Optimization over Time-Varying Networks. Its Algorithms 3 to 5 are
        `DecentralizedSTM(params, L=2 * L, mu=mu / 2, consensus=Gossip(T))`.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor | None = None,
        momentum: float = _DEFAULT_MOMENTUM,
        weight_decay: float = 0.0,
        *,
        L: Constant | None = None,
        mu: Constant = 0.0,
        network: NetworkLike = ANY_GRAPH,
        consensus: Consensus | Exact | None = None,
        penalty: Penalty | None = None,
        compressor: Compressor | None = None,
        prox: Prox | None = None,
        overlap: bool = True,
        local_steps: int | None = 1,
        model: nn.Module | None = None,
        traffic: float | str | None = None,
        outer: Outer | SharedMomentum | MakeOptimizer | None = None,
        fragments: int = 1,
        tracking: bool = False,
        max_grad_norm: float | None = None,
        asynchronous: bool = False,
        mean_constants: bool = False,
        delay: int | None = None,
        weight: Constant | None = None,
        private: Sequence[str] | None = None,
        offload: bool = False,
    ) -> None:
        if (lr is None) == (L is None):
            raise ValueError(
                f"give exactly one of lr and L, not {'neither' if L is None else 'both'}: lr for a "
                "neural network, or L and mu for a convex loss whose constants you know."
            )
        options = Options.among(locals())
        defaults: dict[str, Any] = {"weight_decay": weight_decay, "prox": prox}
        traits = Traits(
            model=model, features=combinations.present({"mean_constants": mean_constants})
        )
        if L is None:
            if any(constants.non_negative("mu", mu, network)):
                raise ValueError("mu goes with L. With lr, leave it out, and use weight_decay.")
            form: Form = LocalSteps(options, nesterov.local_step, _paces, self._families)
            defaults = {"lr": lr, "momentum": momentum} | defaults
        else:
            traits = traits._replace(constants=constants.curvatures(L, mu, network))
            if momentum != _DEFAULT_MOMENTUM:
                raise ValueError("momentum goes with lr. With L, the method sets its own.")
            form = Triangles(options, bool(mean_constants))
        name = f"DecentralizedSTM with {'lr' if L is None else 'L'}"
        super().__init__(
            params, network, options, form, traits._replace(name=name, defaults=defaults)
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a `state_dict()`, exactly if it is this rank's. It does not communicate."""
        given = self.memory
        super().load_state_dict(state_dict)
        saved = self.memory
        if any(given.get(name) != saved.get(name) for name in ("L", "mu")):
            warnings.warn(
                f"the run goes on with the checkpoint's L={saved['L']:g} and mu={saved['mu']:g}. "
                "To change them, save the model inside solution(), and load that alone.",
                stacklevel=2,
            )

    def _families(self) -> list[Family | None]:
        return [Family.SGD] * len(self.param_groups)

    def _check_group(self, group: dict[str, Any]) -> None:
        decay = _checks.non_negative("weight_decay", group["weight_decay"])
        check_prox(group["prox"])
        for key, value in _FIXED_SETTINGS.items():
            if group.get(key, value) != value:
                raise ValueError(f"DecentralizedSTM always has {key}={value}. Leave {key} out.")
        if "L" in group or "mu" in group:
            raise ValueError("L and mu describe the whole loss. Pass them outside the groups.")
        if "lr" in self.defaults:
            _checks.non_negative("lr", group["lr"])
            _paces([group])
        elif "lr" in group or "momentum" in group:
            raise ValueError("with L, the method sets its own steps. Leave a group's lr out.")
        elif decay > max(self._traits.constants["L"]):
            raise ValueError(f"L must include weight_decay={decay:g}, but is below it. Raise L.")


def _paces(groups: Groups) -> list[Pace]:
    return [
        Pace.of_momentum(g["momentum"], _checks.finite("lr", g["lr"]), g["prox"]) for g in groups
    ]
