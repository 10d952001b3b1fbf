"""Which options go together. All that no rule here refuses do."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

CONTINUE, AUTO, PLANNED = 'on_failure="continue"', 'traffic="auto"', "a planned method"
OWN_ROUNDS, OUTER_OPTIMIZER = "local_steps=None", "an outer optimizer"


class Rule(NamedTuple):
    """Refuses the options `given` together with any of `refused`, or without any of `needed`.

    `reason` may name the first of `given` as `{0}`, and the refused ones as `{1}`.
    """

    given: tuple[str, ...]
    refused: tuple[str, ...]
    needed: tuple[str, ...]
    reason: str


def _not_with(given: str | tuple[str, ...], *refused: str, reason: str) -> Rule:
    return Rule((given,) if isinstance(given, str) else given, refused, (), reason)


def _needs(given: str, *needed: str, reason: str) -> Rule:
    return Rule((given,), (), needed, reason)


# An option is known by its keyword, if it is given a value other than its default. "consensus"
# stands for any hook but Gossip() and the two averages. The first rule that applies is the error.
RULES = [
    _not_with(CONTINUE, "NCCL",
        reason='NCCL cannot outlive a lost peer. Use backend="gloo" with {0}.'),
    _not_with(CONTINUE, "gloo outside Linux",
        reason="only on Linux does gloo close the connection to a silent peer, which {0} relies "
        "on. Join the ranks with connect(hub=), or use checkpoints."),
    _needs("min_nodes", CONTINUE, reason='{0} lets ranks be absent. Add on_failure="continue".'),
    _needs("bridge", CONTINUE, reason='{0} lets ranks be absent. Add on_failure="continue".'),
    _not_with("min_nodes", "your own process group",
        reason="a process group needs all of its ranks, so min_nodes cannot go with one. Leave out "
        "init_process_group() and group=."),
    _not_with("hub", "group",
        reason="with a hub, the default process group is this site. Leave out group=."),
    _not_with("a site of replicas", "asynchronous", PLANNED, "Extragradient",
        reason="{1} takes sites of one rank. Start one rank at this site, or make each a node."),
    _not_with("negative weights", CONTINUE, "asynchronous",
        reason="with {1}, a node may mix over only some of its edges, which negative weights would "
        "make unstable. Use weights of zero or more."),
    _not_with("SecureAverage", "traffic", "compressor", "fragments", "delay", "SharedMomentum",
        "penalty", "asynchronous", "L",
        reason="SecureAverage() sums whole updates at once, and {1} would bypass its masks. To "
        "send less, take more local_steps."),
    _not_with(("SecureAverage", "tracking"), CONTINUE,
        reason="tracking's corrections sum to zero, so the others' would show a lost node's "
        "gradient through the masks. Leave out tracking, or {1}."),
    _not_with(OWN_ROUNDS, "traffic", "fragments", "delay", "SharedMomentum", "tracking", "Gossip()",
        "consensus", "penalty", "asynchronous", "L",
        reason="{0} takes one exact mean in each exchange(), after any number of steps. Leave out "
        "{1}, or give local_steps a number."),
    _not_with(OUTER_OPTIMIZER, "Gossip()", "consensus",
        reason="{0} steps the weights that all nodes have in common, and {1} leaves none. Leave "
        "out consensus=, or use Outer."),
    _not_with("L", "private",
        reason="private goes with lr. With L, the method solves for one vector that all share."),
    _not_with("L", "offload",
        reason="offload goes with lr. With L, each step needs all of the method's vectors."),
    _not_with("L", "local_steps",
        reason="local_steps goes with lr. With L, the method's long steps are sound only if the "
        "nodes agree after each."),
    _not_with("L", "traffic", "outer", "fragments", "delay", "tracking",
        reason="traffic, outer, fragments, delay and tracking go with lr. With L, the method needs "
        "agreement in every step, and Exact cancels the pull of a node's own data."),
    _not_with("L", "weight",
        reason="weight goes with lr. With L, scale each node's loss, and its L and mu with it."),
    _not_with("L", "max_grad_norm",
        reason="max_grad_norm goes with lr. With L, the method needs true gradients."),
    _needs("mean_constants", "L", reason="mean_constants goes with L: they are its means."),
    _not_with("mean_constants", "penalty",
        reason="mean_constants goes with L and a consensus hook: the means hold only while the "
        "nodes agree closely."),
    _not_with("asynchronous", "traffic", "consensus", "TreeAverage", "penalty", "outer",
        "fragments", "delay", "tracking", "L",
        reason="with {1}, ranks wait for each other, and asynchronous=True never waits. To send "
        "less, give it a compressor or local_steps."),
    _not_with("asynchronous", "the simulator",
        reason="asynchronous=True needs real processes: simulated nodes keep one pace."),
    _not_with("asynchronous", "NCCL",
        reason='asynchronous=True needs gloo. Pass network=connect(backend="gloo").'),
    _not_with("asynchronous", "a function of graphs",
        reason="asynchronous=True uses fixed edges. Give a graph, and not a function."),
    _not_with("asynchronous", "a second optimizer",
        reason="an asynchronous optimizer needs a network that no other optimizer uses. Connect "
        "another one."),
    _not_with("traffic", "Gossip()", "TreeAverage", "consensus", "penalty",
        reason="traffic= takes exact means of the nodes' updates, in place of {1}. Leave out "
        "consensus= and penalty=, or leave out traffic=."),
    _not_with(AUTO, "the simulator",
        reason="{0} times real links, and the simulator has none. Give a share, such as "
        "traffic=1/100."),
    _not_with("penalty", "Gossip()", "TreeAverage", "consensus",
        reason="a penalty takes the place of consensus. Pass one of them, not both."),
    _not_with("penalty", "outer",
        reason="a penalty is matched to the local steps alone. Leave outer out."),
    _not_with("fragments", "consensus", "penalty",
        reason="fragments travel by Gossip() or TreeAverage(). Use one of those."),
    _needs("delay", "traffic", "TreeAverage",
        reason="delay is for an exact mean. Add traffic= or consensus=TreeAverage(). Gossip comes "
        "a step late with overlap=True."),
    _not_with("tracking", "Opacus",
        reason="tracking=True would send the raw gradients, before Opacus has clipped them and "
        "added noise. Leave tracking out."),
    _needs("SharedMomentum", "traffic", "TreeAverage",
        reason="{0} is fed by an exact mean. Add traffic= or consensus=TreeAverage()."),
    _not_with("SharedMomentum", "an unknown optimizer",
        reason="{0} takes the momentum out of Adam, AdamW, SGD or Muon, and does not know this "
        "optimizer's. Use Outer."),
    _not_with("SharedMomentum", "prox",
        reason="{0} would multiply the steps of a prox. Use Outer."),
    _needs("Exact", "L",
        reason="Exact needs L: it learns a bias from STM's own steps, which a learning rate does "
        "not have. Pass L and mu in place of lr, or use Gossip or Chebyshev."),
    _not_with(("L", "TreeAverage"), "compressor",
        reason="with L, TreeAverage sends whole vectors: the method needs each step's mean at "
        "once, and compression delays part of it. Leave the compressor out, or use lr."),
    _not_with(CONTINUE, "Exact", "Chebyshev", "QuadraticPenalty", "Gossip(accuracy=)", PLANNED,
        reason="{1} is built on a fixed graph or cycle with all of its nodes, and {0} lets that "
        'change. Use consensus=Gossip(rounds), or on_failure="raise" with checkpoints.'),
    _not_with("a function of graphs", "a lossy compressor",
        reason="a lossy compressor sends each neighbour the change since their last exchange, "
        "which needs the same edges to come back in a cycle. Give the topology as a list of "
        "graphs, not a function, or use Cast."),
    _not_with("a changing graph", "Chebyshev", "QuadraticPenalty",
        reason="{1} applies a polynomial of one mixing matrix, and can diverge when the graph "
        'changes, as this one does. Use a fixed graph such as "ring", or Gossip.'),
    _not_with("a changing graph", "a method for fixed graphs",
        reason="this method needs a fixed graph, but this one changes from round to round. Use one "
        'such as "ring", or a method for changing graphs: ADOM, DRS or DecentralizedSTM.'),
    _not_with("a directed graph", "Chebyshev", "penalty", PLANNED, "a lossy compressor",
        "asynchronous", CONTINUE,
        reason="{1} needs a symmetric mixing matrix, but this graph is directed. Use an undirected "
        "one, or DecentralizedSTM with Gossip or Exact and whole messages."),
    _not_with("a sparse compressor", "Chebyshev", "QuadraticPenalty",
        reason="{1} takes long steps that rely on exact messages, but the compressor loses much of "
        "each. Use Gossip, or compress with Cast."),
    _not_with("AffineConstraint", "a method for agreement alone",
        reason="this method does not take an AffineConstraint, since it only makes nodes "
        "agree. Use DecentralizedSTM with a QuadraticPenalty, Sliding, or a dual method."),
    _not_with("AffineConstraint", "compressor",
        reason="with an AffineConstraint, only QuantizedPrimalDual compresses. Leave the "
        "compressor out."),
    _not_with("shards", PLANNED, reason="{1} needs whole parameters, and not DTensors."),
    _not_with("shards", "a prox on whole vectors",
        reason="this prox would see one shard of the parameters. A sharded model takes only L1 and "
        "Box, which treat each entry by itself."),
    _not_with("shards", "Decentralized on 16 bits",
        reason="mixing's small steps would be rounded away in shards of 16 bits. Keep trained "
        "parameters in float32, and give fully_shard a MixedPrecisionPolicy."),
]  # fmt: skip


def present(options: Mapping[str, object]) -> frozenset[str]:
    return frozenset(name for name, given in options.items() if given)


def check(options: Collection[str]) -> None:
    for given, refused, needed, reason in RULES:
        clashes = [name for name in refused if name in options]
        lacks = needed and not any(name in options for name in needed)
        if (clashes or lacks) and all(name in options for name in given):
            raise ValueError(reason.format(given[0], " and ".join(clashes)))
