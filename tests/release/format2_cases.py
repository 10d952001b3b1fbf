"""The runs that the release of format 2 saved, in the modes that it added.

The fixtures depend on every number here, and that release has to run this module. So leave the
cases as they are, and use only its public names.
"""

import functools

import torch
from release_cases import ADAMW, NODES, case, wrapped

import torchdec as td
from torchdec import Int8, LowBit, Outer, TopK

RELEASE = "6a8be22"
TREE = {"consensus": td.TreeAverage()}
# A vector of this width is cut into a chunk for each of three trees, also in four fragments.
WIDE = 6200


class Tracker(td.Method):
    """A user's method, with two channels and a memory."""

    def __init__(self, params, **options):
        super().__init__(params, channels=("x", "y"), **options)

    def update(self, x, grad):
        y = self.memory.get("y", 0) + grad - self.memory.get("grad", 0)
        self.memory.update(y=y + self.channels["y"](y), grad=grad)
        return x + self.channels["x"](x) - 0.1 * self.memory["y"]


rate = functools.partial(case, td.DecentralizedSTM, lr=0.05, width=40, saved_at=7, steps=9)
adamw = functools.partial(case, ADAMW, width=40, saved_at=7, steps=9)
SGD = wrapped(torch.optim.SGD, lr=0.02, momentum=0.8)

CASES = {
    "gossip": rate("one-peer"),
    "gossip, LowBit": rate("path", compressor=LowBit(2)),
    "gossip, added group": adamw("ring", compressor=Int8(), growth="added"),
    "clipping": rate("path", max_grad_norm=0.5),
    "means of the constants": case(td.DecentralizedSTM, "path", L=1.0, mu=0.2, mean_constants=True),
    "a user's method": case(Tracker, "path", compressor=Int8()),
    "outer steps": rate("path", outer=Outer(0.7, 0.5), local_steps=3),
    "outer steps, Chebyshev": rate("path", outer=Outer(0.9, 0.3), consensus=td.Chebyshev()),
    "outer steps, inner_scale": adamw("ring", outer=Outer(1, 0.5, inner_scale=0.5), local_steps=2),
    "fragments": adamw("one-peer", local_steps=4, fragments=2),
    "fragments, outer steps, LowBit": rate(
        "path", local_steps=5, fragments=3, outer=Outer(0.7, 0.5), compressor=LowBit(4)
    ),
    "tracking": adamw("path", tracking=True),
    "tracking, Int8": rate("one-peer", tracking=True, compressor=Int8(), saved_at=11),
    "DiLoCo": adamw("path", local_steps=3, outer=Outer(), **TREE),
    "exact mean, TopK": rate("ring", compressor=TopK(9), **TREE),
    "exact mean, prox": rate("ring", compressor=Int8(), prox=td.L1(0.05), **TREE),
    "exact mean, tracking": rate("path", outer=Outer(1, 0.3), tracking=True, **TREE),
    # One checkpoint after each hop of a round.
    **{
        f"streaming, step {step}": adamw(
            "path", local_steps=6, fragments=2, outer=Outer(0.7, 0.5), saved_at=step, **TREE
        )
        for step in (6, 7, 8)
    },
    **{
        f"streaming on deep trees, step {step}": adamw(
            "ring", nodes=6, local_steps=8, fragments=2, compressor=Int8(), saved_at=step, **TREE
        )
        for step in (8, 9, 10)
    },
    "traffic, fresh": adamw("ring", traffic=1 / 30, saved_at=0),
    "traffic, several trees": adamw("ring", traffic=1 / 150, width=WIDE, saved_at=9),
    "traffic, every step": adamw("complete", traffic=1 / 3, width=600),
    "traffic, outer momentum": adamw("path", traffic=1 / 60, saved_at=30, steps=25),
    "traffic, SGD": case(SGD, "one-peer", traffic=1 / 60, width=600, saved_at=8, steps=9),
    "traffic, tracking": adamw("ring", traffic=1 / 20, tracking=True, width=600, saved_at=11),
    "traffic, bf16 parameters": adamw("ring", traffic=1 / 2, dtype=torch.bfloat16, steps=1),
}
ON_RANKS = [name for name in CASES if CASES[name].nodes == NODES]


def stride(case):
    return case.width // 40 + 1
