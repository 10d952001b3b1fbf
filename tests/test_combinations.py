"""Every pair of options trains to the right answer, or is refused with the table's reason."""

import re
from itertools import combinations

import memory
import networkx as nx
import pytest
import ranks
import torch

import torchdec
from torchdec import Chebyshev, Exact, Gossip, Int8, Outer, QuadraticPenalty, TopK, TreeAverage
from torchdec.combinations import AUTO, CONTINUE, OUTER_OPTIMIZER, OWN_ROUNDS, RULES

NODES, STEPS = 3, 70
POINTS = torch.tensor([[0.0], [1.0], [2.0]]) + torch.linspace(0, 1, 600)
PATHS = [nx.path_graph([(first + i) % NODES for i in range(NODES)]) for first in range(NODES)]

# By name: the arguments, and what else the table knows them as.
OPTIONS = {
    "L": ({"L": 1.5, "mu": 0.5},),
    "mean_constants": ({"mean_constants": True},),
    "compressor": ({"compressor": Int8()}, "a lossy compressor"),
    "a sparse compressor": ({"compressor": TopK(fraction=0.5)}, "compressor", "a lossy compressor"),
    "traffic": ({"traffic": 1 / 3},),
    AUTO: ({"traffic": "auto"}, "traffic"),
    "local_steps": ({"local_steps": 3},),
    "fragments": ({"fragments": 2, "local_steps": 3}, "local_steps"),
    "outer": ({"outer": Outer(0.9, 0.3)},),
    "SharedMomentum": ({"outer": torchdec.SharedMomentum()}, "outer"),
    "delay": ({"delay": 1},),
    "tracking": ({"tracking": True},),
    "max_grad_norm": ({"max_grad_norm": 1e3},),
    "weight": ({"weight": 2.0},),
    "no overlap": ({"overlap": False},),
    "prox": ({"prox": torchdec.L1(0.5)},),
    "asynchronous": ({"asynchronous": True},),
    "Gossip()": ({"consensus": Gossip()},),
    "consensus": ({"consensus": Gossip(2)},),
    "Gossip(accuracy=)": ({"consensus": Gossip(accuracy=0.1)}, "consensus"),
    "Chebyshev": ({"consensus": Chebyshev()}, "consensus"),
    "Exact": ({"consensus": Exact()}, "consensus"),
    "TreeAverage": ({"consensus": TreeAverage()},),
    "QuadraticPenalty": ({"penalty": QuadraticPenalty(200.0)}, "penalty"),
    "SecureAverage": ({"consensus": torchdec.SecureAverage()},),
    OWN_ROUNDS: ({"local_steps": None},),
    OUTER_OPTIMIZER: ({"outer": lambda params: torch.optim.SGD(params, 0.9, 0.3)}, "outer"),
    "offload": ({"offload": True},),
    "private": ({"private": ["own"]},),
    CONTINUE: ({"on_failure": "continue"},),
    "min_nodes": ({"min_nodes": 2},),
    "bridge": ({"bridge": True},),
    "a changing graph": ({"topology": PATHS},),
    "a function of graphs": ({"topology": lambda round: PATHS[round % NODES]}, "a changing graph"),
    "the simulator": ({"simulated": True},),
}
CONNECTING = ("on_failure", "min_nodes", "bridge")


def can_be_written(a, b):
    first, second = OPTIONS[a][0], OPTIONS[b][0]
    simulates = "simulated" in first | second and (first | second).keys() & CONNECTING
    return not simulates and all(first[key] == second[key] for key in first.keys() & second)


def reasons(names):
    """Patterns for those of the rules that apply."""
    features = {*names, *(other for name in names for other in OPTIONS[name][1:])}
    if "L" in features and features.isdisjoint(
        ["Gossip()", "consensus", "TreeAverage", "SecureAverage", "penalty"]
    ):
        features.add("Exact")
    hooks = "Gossip()", "consensus", "SecureAverage", "penalty", "traffic"
    if features & {OWN_ROUNDS, OUTER_OPTIMIZER} and features.isdisjoint(hooks):
        features.add("TreeAverage")
    if "traffic" in features or "TreeAverage" in features:
        features.discard("a lossy compressor")  # An exact mean has no reference for each edge.
    return [
        re.sub(r"\\\{\d\\\}", ".*", re.escape(reason))
        for given, refused, needed, reason in RULES
        if features.issuperset(given)
        and (features.intersection(refused) or (needed and features.isdisjoint(needed)))
    ]


def train(rank, arguments):
    arguments = (
        {"topology": "path"}
        | ({} if "L" in arguments else {"lr": 0.1, "momentum": 0.3})
        | arguments
    )
    topology, connecting = (
        arguments.pop("topology"),
        {k: arguments.pop(k) for k in CONNECTING if k in arguments},
    )
    if arguments.pop("simulated", False):
        network = torchdec.simulate(topology, NODES)
    else:
        network = torchdec.connect(topology, **connecting)
    x = torch.zeros(len(network.nodes), POINTS.shape[1], requires_grad=True)
    params = [x]
    if "private" in arguments:
        x = torch.nn.Parameter(x)
        params = torch.nn.ParameterDict({"x": x, "own": torch.zeros(len(x), 1)})
    optimizer = torchdec.DecentralizedSTM(params, network=network, **arguments)
    for step in range(STEPS):
        if "lr" in arguments:
            optimizer.param_groups[0]["lr"] = 0.3 * max(0, 1 - step / (0.7 * STEPS)) ** 2
        x.grad = x.detach() - POINTS[network.nodes]
        optimizer.step()
        if arguments.get("local_steps", 1) is None:
            optimizer.exchange()
        memory.world().sleep(0.5)
    with optimizer.solution():
        return x.detach().clone()


@pytest.mark.slow
@pytest.mark.parametrize(
    "names", [p for p in combinations(OPTIONS, 2) if can_be_written(*p)], ids=" + ".join
)
def test_a_pair(names):
    arguments = OPTIONS[names[0]][0] | OPTIONS[names[1]][0]
    results = memory.outcomes(1 if "simulated" in arguments else NODES, train, arguments)
    if patterns := reasons(names):
        for failure in results:
            assert failure.kind is ValueError, failure.trace
            assert re.fullmatch("|".join(patterns), failure.message)
        return
    assert all(isinstance(result, torch.Tensor) for result in results), results[0].trace
    answer = POINTS.mean(dim=0) - 0.5 * ("prox" in arguments)
    # With L, plain consensus and a penalty leave each node a bias towards its own data.
    biased = "L" in arguments and arguments.keys() & {"consensus", "penalty"}
    ends = torch.cat(results).mean(dim=0, keepdim=True) if biased else torch.cat(results)
    torch.testing.assert_close(ends, answer.expand_as(ends), atol=0.05, rtol=0)


def test_the_manual_has_the_table():
    page = (
        (ranks.ROOT / "docs/combinations.md").read_text("utf-8").partition("## What is refused")[2]
    )
    rows = [line.split("|")[1:4] for line in page.splitlines() if line.startswith("| ")][2:]
    written = [
        [re.split(", | and | or ", cell.strip().replace("`", "")) for cell in row] for row in rows
    ]
    assert written == [[list(part) or [""] for part in rule[:3]] for rule in RULES]
