"""The runs that the release saved, and that the tests take up.

The fixtures depend on every number here, and the release itself has to run this module. So leave
the cases as they are, and use only the release's public names.
"""

import functools
import io
import lzma
import random
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import torch

import torchdec as td
from torchdec import PPS, Cast, Dithering, Int8, RandK, TopK

RELEASE = "4534c38"
FIXTURES = Path(__file__).parent / "fixtures"
NODES = 3


def load(data):
    return torch.load(io.BytesIO(data), weights_only=True)


def dump(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


@functools.cache
def read(name):
    return load(lzma.decompress((FIXTURES / name).read_bytes()))


def two_rounds(x, channel):
    x = x + channel(x)
    return x + channel(x)


def remembering(x, channel):
    push = channel(x) + 0.3 * channel.memory.get("push", 0)
    channel.memory["push"] = push
    return x + push


def explicit_step(x, step, channel):
    return x + 2 * step * channel(x)


def non_negative(x, step):
    return x.clamp(min=0)


class Signs:
    def encode(self, x, generator):
        return x.sign().to(torch.int8)

    def decode(self, message, like):
        return message.to(like.dtype)


def moving_path(round):
    graph = nx.empty_graph(NODES)
    nx.add_path(graph, [(round + i) % NODES for i in range(NODES)])
    return graph


def wrapped(inner, **settings):
    return lambda params, **options: td.Decentralized(inner(params, **settings), **options)


@dataclass
class Case:
    """A run that is saved after `saved_at` steps, and then followed for `steps` more.

    Attributes:
        topology: Or a network of one node, which has no run on processes.
        problem: The method of `Run` that gives the gradients.
        growth: Before the third step, the first parameter is "added" as a group, or "thawed".
    """

    make: Any
    topology: Any
    options: dict = field(default_factory=dict)
    dtype: torch.dtype = torch.float64
    problem: str = "smooth"
    growth: str | None = None
    nodes: int = NODES
    width: int = 12
    saved_at: int = 5
    steps: int = 4

    @property
    def random(self):
        """Whether the steps after the resume depend on a compressor's draws."""
        draws = isinstance(self.options.get("compressor"), PPS | RandK | Dithering)
        return draws and self.problem != "one_hot"


def case(make, topology, **options):
    fields = {key: options.pop(key) for key in options.keys() & Case.__annotations__.keys()}
    return Case(make, topology, options, **fields)


rate = functools.partial(case, td.DecentralizedSTM, lr=0.1)
constants = functools.partial(case, td.DecentralizedSTM, L=1.0, mu=0.2)
planned = functools.partial(case, width=3)
dual = functools.partial(planned, problem="conjugate", mu=0.2)
kinked = functools.partial(planned, problem="kinked", lipschitz=3.0, radius=1.0)
ADAMW = wrapped(torch.optim.AdamW, lr=0.1)
NOISY = {"sigma": 0.1, "eps": 0.1, "gradient_bound": 2.0}
QUANTIZED = {"problem": "one_hot", "width": 6, "sigma": 1.0}
GROWING = td.BatchSchedule.pasechnyuk(
    sigma=1.0, dimension=2, l1_bound=1.0, steps=9, eps=1.0, L=1.0, scale=1e-4
)

SMALL = {
    "lr": rate("one-peer", weight_decay=0.01),
    "lr, fresh": rate("one-peer", compressor=Int8(), saved_at=0),
    "lr, no overlap": rate("path", overlap=False),
    "lr, no momentum": rate("star", momentum=0.0),
    "lr, local steps": rate("path", local_steps=3),
    "lr, changing graphs": rate(moving_path),
    "lr, penalty": rate("path", penalty=td.QuadraticPenalty(2.0)),
    "lr, own penalty": rate("path", penalty=explicit_step),
    "lr, Chebyshev": rate("path", consensus=td.Chebyshev()),
    "lr, own consensus": rate("one-peer", consensus=two_rounds),
    "lr, prox": rate("one-peer", prox=td.L1(0.05)),
    "lr, the manual's hooks": rate(
        "one-peer", consensus=two_rounds, prox=non_negative, compressor=Signs()
    ),
    "lr, added group": rate("one-peer", compressor=Int8(), growth="added"),
    "lr, thawed parameter": rate("one-peer", growth="thawed"),
    "lr, bf16 parameters": rate("one-peer", dtype=torch.bfloat16),
    "lr, Cast bf16": rate("one-peer", compressor=Cast(torch.bfloat16)),
    "lr, Cast fp16": rate("path", compressor=Cast(torch.float16)),
    "lr, Int8": rate("path", compressor=Int8()),
    "lr, TopK": rate("one-peer", compressor=TopK(fraction=0.25)),
    "lr, TopK, local steps": rate("path", compressor=TopK(4), local_steps=2),
    "lr, own compressor": rate("path", compressor=Signs()),
    "lr, Dithering": rate("one-peer", compressor=Dithering(3)),
    "lr, RandK": rate("path", compressor=RandK(4)),
    "lr, PPS samples": rate("path", compressor=PPS(samples=3)),
    "lr, PPS fraction": rate("one-peer", compressor=PPS(fraction=0.5)),
    "lr, PPS, no overlap": rate("one-peer", compressor=PPS(fraction=0.5), overlap=False),
    # A float32 message has other bytes. Its next step is all that another CPU is sure to repeat.
    **{
        f"lr, float32, {name}": rate(
            "one-peer", compressor=compressor, dtype=torch.float32, steps=1
        )
        for name, compressor in {
            "whole": None,
            "Int8": Int8(),
            "Dithering": Dithering(3),
            "TopK": TopK(4),
            "RandK": RandK(fraction=0.3),
            "PPS": PPS(fraction=0.5),
        }.items()
    },
    "L": constants("path"),
    "L, fresh": constants("path", saved_at=0),
    "L, no mu, Gossip": constants("one-peer", mu=0.0, consensus=td.Gossip(2)),
    "L, Exact Gossip": constants("one-peer", consensus=td.Exact(td.Gossip(accuracy=0.2))),
    "L, TreeAverage": constants("path", consensus=td.TreeAverage()),
    "L, penalty": constants("path", penalty=td.QuadraticPenalty(2.0)),
    "L, own consensus": constants("path", consensus=two_rounds),
    "L, own consensus with memory": constants("path", consensus=remembering),
    "L, prox": constants("path", prox=td.Ball(1.0)),
    "L, added group": constants("path", growth="added"),
    "L, bf16 parameters": constants("path", dtype=torch.bfloat16),
    "L, Cast bf16": constants("path", compressor=Cast(torch.bfloat16)),
    "L, Cast fp16": constants("path", compressor=Cast(torch.float16)),
    "L, TopK": constants("path", compressor=TopK(4), consensus=td.Gossip(2)),
    "L, RandK": constants("one-peer", compressor=RandK(fraction=0.5), consensus=td.Gossip()),
    "AdamW": case(ADAMW, "one-peer"),
    "AdamW, fresh": case(ADAMW, "one-peer", saved_at=0),
    "AdamW, added group": case(ADAMW, "path", compressor=Int8(), growth="added"),
    "AdamW, bf16 parameters": case(ADAMW, "one-peer", dtype=torch.bfloat16),
    "SGD, no overlap, prox": case(
        wrapped(torch.optim.SGD, lr=0.1, momentum=0.8), "path", overlap=False, prox=td.Box(-1, 1)
    ),
    "PDSTM": dual(td.PDSTM, "path"),
    "SPDSTM": dual(td.SPDSTM, "path", **NOISY),
    "DualSTM": dual(td.DualSTM, "path", L=1.0, compressor=Int8()),
    "DualSTM, fresh": dual(td.DualSTM, "path", L=1.0, saved_at=0),
    "DualSTM, constraint": dual(
        td.DualSTM, td.AffineConstraint([[1, 2, 0], [0, 1, 3]], [1, 2]), L=1.0, nodes=1
    ),
    "OGMG": dual(functools.partial(td.OGMG, steps=9), "path"),
    "ROGMG": dual(td.ROGMG, "path", L=1.0),
    "RestartedRRMA": dual(td.RestartedRRMA, "path", L=1.0, **NOISY),
    "ADOM": dual(td.ADOM, moving_path, L=1.0),
    "QuantizedPrimalDual, schedule": dual(
        td.QuantizedPrimalDual, "path", **QUANTIZED, gradient_bound=2.0, schedule=GROWING
    ),
    "QuantizedPrimalDual, simplex": dual(
        td.QuantizedPrimalDual,
        "path",
        **QUANTIZED,
        gradient_bound=2.0,
        compressor=PPS(2, simplex=True),
    ),
    "QuantizedPrimal": planned(
        td.QuantizedPrimal, "complete", **QUANTIZED, L=1.0, radius=3.0, compressor=PPS(2)
    ),
    "Sliding": kinked(td.Sliding, "path", eps=0.9),
    "Sliding, mu": kinked(td.Sliding, "ring", eps=0.5, mu=3.0, prox=td.Box(0, 1)),
    "MSPD": kinked(td.MSPD, "path", eps=0.3),
    "MSPD, mu": kinked(td.MSPD, "path", eps=0.8, mu=6.0, chebyshev=True),
    "DRS": kinked(td.DRS, "one-peer", eps=2.0),
    "DRS, mu": kinked(td.DRS, "path", eps=0.7, mu=4.0),
    "Extragradient": planned(functools.partial(td.Extragradient, steps=9), "one-peer", lr=0.2),
}
ON_RANKS = [name for name in SMALL if SMALL[name].nodes == NODES]

# The release cuts a vector at 2**19 numbers, and at 2**20 for a sparse compressor.
large = functools.partial(rate, "one-peer", nodes=2, width=2_300_001, saved_at=2, steps=2)
LARGE = {
    "lossless": large(dtype=torch.float32, steps=1),
    "Cast": large(compressor=Cast(torch.bfloat16), dtype=torch.float32, steps=1),
    "Int8": large(compressor=Int8()),
    "TopK": large(compressor=TopK(fraction=0.01)),
    "PPS": large(compressor=PPS(fraction=0.05), dtype=torch.float32),
    "RandK": large(compressor=RandK(fraction=0.05), dtype=torch.float32),
}


@functools.cache
def problem_data(nodes, width, dtype):
    """The curvature and start that the nodes share, and each one's own minimiser."""
    columns = torch.arange(1, width + 1, dtype=torch.float64)
    curvature = 0.6 + 0.4 * (1.7 * columns).cos()
    targets = ((torch.arange(nodes)[:, None] + 1.1) * columns).sin()
    return curvature.to(dtype), (2.3 * columns).cos().to(dtype), targets.to(dtype)


# Connecting takes longer than a case does, and optimizers may share a network.
connect = functools.cache(td.connect)


class Run:
    """A case on a network. If `resumed` has a checkpoint's bytes, it starts from those alone."""

    def __init__(self, case, *, on_rank=False, seed=0, resumed=None):
        self.case, network = case, case.topology
        if on_rank:
            network = connect(network, seed=seed)
        elif not isinstance(network, td.Network):
            network = td.simulate(network, case.nodes, seed=seed)
        self.nodes = list(network.nodes)
        precision = torch.promote_types(case.dtype, torch.float32)
        self.curvature, start, targets = problem_data(case.nodes, case.width, precision)
        # So far from zero, a reference that is lost makes far more noise than any draw.
        centre = 1000 if case.random and case.steps > 1 else 0
        self.targets = targets[self.nodes] + centre
        start = start + centre if resumed is None else torch.zeros_like(start)
        self.sizes = [case.width // 3, case.width - case.width // 3]
        self.params = [
            part.to(case.dtype).repeat(len(self.nodes), 1).requires_grad_()
            for part in start.split(self.sizes)
        ]
        self.params[0].requires_grad_(case.growth != "thawed")
        first = self.params[1:] if case.growth == "added" else self.params
        self.optimizer = case.make(first, network=network, **case.options)
        if resumed is not None:
            self.grow()
            values, state = load(resumed)
            for param, value in zip(self.params, values, strict=True):
                param.detach().copy_(value)
            self.optimizer.load_state_dict(state)

    def smooth(self, x):
        """The nodes share their curvature, so their mean does not depend on how they mix."""
        return self.curvature * (x - self.targets)

    def conjugate(self, x):
        return self.targets + x / self.curvature

    def kinked(self, x):
        return (x - self.targets).tanh() + (x - self.targets).sign() / 2

    def one_hot(self, x):
        """Points of the simplex. After the save they are corners, which PPS sends exactly."""
        if self.optimizer.steps < self.case.saved_at:
            return self.conjugate(x).softmax(dim=1)
        corners = (torch.tensor(self.nodes) + self.optimizer.steps) % self.case.width
        return torch.eye(self.case.width)[corners]

    def point(self):
        return torch.cat(self.params, dim=1).detach().to(self.targets)

    def closure(self):
        gradient = getattr(self, self.case.problem)(self.point())
        for param, part in zip(self.params, gradient.split(self.sizes, dim=1), strict=True):
            param.grad = part.to(param).contiguous() if param.requires_grad else None

    def grow(self):
        self.params[0].requires_grad_()
        if self.case.growth == "added":
            self.optimizer.add_param_group({"params": self.params[:1], "weight_decay": 0.05})

    def save(self):
        """Run up to the case's checkpoint, and return its bytes."""
        for step in range(self.case.saved_at):
            if step == 2:
                self.grow()
            self.optimizer.step(self.closure)
        return dump([[param.detach() for param in self.params], self.optimizer.state_dict()])

    def look(self, stride):
        """Each `stride`-th of the parameters and of the answers. A fresh run may have no answer."""
        point = self.point()[:, ::stride]
        with self.optimizer.solution() if self.optimizer.steps else nullcontext():
            return torch.cat([point, self.point()[:, ::stride]], dim=1)

    def go_on(self, stride=1):
        """`[1 + steps, nodes, n]`: what the run shows now, and after each further step."""
        path = [self.look(stride)]
        for _ in range(self.case.steps):
            self.optimizer.step(self.closure)
            path.append(self.look(stride))
        return torch.stack(path)


# Enough to see every chunk of a large case, in little memory.
STRIDE = 23


class Job:
    """A run on one rank that draws on all that `Checkpoints` saves. `seed` sets how it starts."""

    STEPS, SAVED_AT = 7, 3

    def __init__(self, folder, seed):
        network = td.connect("path")
        torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)
        self.data = problem_data(20, 4, torch.float64)[2] + network.nodes[0]
        layers = torch.nn.Linear(4, 3), torch.nn.BatchNorm1d(3), torch.nn.Linear(3, 1)
        self.model = torch.nn.Sequential(*layers).double()
        # A parameter outside any module has its own place in the files.
        self.shift = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        self.optimizer = td.DecentralizedSTM(
            [*self.model.parameters(), self.shift], lr=0.05, network=network, model=self.model
        )
        self.scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, self.STEPS)
        self.sampler = td.ScheduledSampler(
            20, range(4, 4 + self.STEPS), seed=seed + network.nodes[0]
        )
        self.generator = torch.Generator().manual_seed(seed)
        parts = {name: getattr(self, name) for name in ("scheduler", "sampler", "generator")}
        self.checkpoints = td.Checkpoints(folder, self.optimizer, **parts)

    def train(self, after_step=lambda: None):
        for batch in self.sampler:
            noise = random.random() + np.random.rand() + torch.rand(()).item()
            noise += torch.rand((), generator=self.generator).item()
            self.optimizer.zero_grad()
            x = self.data[batch]
            (self.model(x) + self.shift - noise * x[:, :1]).square().mean().backward()
            self.optimizer.step()
            self.scheduler.step()
            after_step()
        return dict(self.model.state_dict(), shift=self.shift.detach())
