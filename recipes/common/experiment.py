"""Training a classifier on a network, and again centrally for comparison."""

import argparse
import copy
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchdec
from common import plots, report, scores, site_files, sparse
from common.data import Data, load
from common.outputs import Outputs
from common.shards import SPLITS, Shards, divide
from common.sites import Refusal, Sites, launched

COMPRESSORS: dict[str, Callable[[float], Any]] = {
    "none": lambda _: None,
    "bf16": lambda _: torchdec.Cast(torch.bfloat16),
    "fp16": lambda _: torchdec.Cast(torch.float16),
    "int8": lambda _: torchdec.Int8(),
    "dithering": lambda _: torchdec.Dithering(),
    "pps": lambda fraction: torchdec.PPS(fraction=fraction),
    "topk": lambda fraction: torchdec.TopK(fraction=fraction),
    "randk": lambda fraction: torchdec.RandK(fraction=fraction),
}
EVALUATIONS = 25


class Method(NamedTuple):
    """How to train.

    Attributes:
        make: Gives the optimizer, from the model and from `network=` and `compressor=`.
        batches: A node's batch at each step. `None` stands for all of its examples.
        facts: For the summary.
        weighted: Whether `make` takes each node's number of examples as `weight=`. Otherwise that
            scales the node's loss, which an optimizer such as Adam would undo.
    """

    make: Callable[..., Any]
    batches: Sequence[int | None]
    facts: dict[str, Any]
    weighted: bool = False


def positive(kind: type) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not 0 < (value := kind(text)) < float("inf"):
            raise argparse.ArgumentTypeError(f"must be above zero, but is {text}")
        return value

    return number


def parser(doc: str, name: str, methods: Sequence[str]) -> argparse.ArgumentParser:
    arguments = plots.parser(doc, name)
    add = arguments.add_argument
    add("--data", type=Path, help="a LIBSVM, CSV or IDX file, or MNIST's folder; else the digits")
    add("--own-data", action="store_true", help="each node has its own file; {rank} is its number")
    add("--test-data", type=Path, help="a second file, to test on")
    add("--holdout", type=float, help="without one, the share of the examples to test on")
    add("--label", help="a CSV file's label column, by name or number; else the last")
    add("--encoding", help="of files that are not UTF-8, such as cp1251; else a guess")
    add("--topology", default="ring", help="a name, or a GraphML, GML, JSON or edge-list file")
    add("--nodes", type=positive(int), help="to simulate; else the file's, or 8")
    add("--method", choices=methods, default=methods[0], help="the optimizer")
    add("--compressor", choices=COMPRESSORS, default="none", help="for the messages")
    add("--fraction", type=positive(float), default=0.1, help="of entries that a sparse one sends")
    add("--split", choices=SPLITS, default="shuffled", help="how nodes share the examples")
    add("--alpha", type=positive(float), default=0.5, help="Dirichlet's; less is more uneven")
    add("--steps", type=positive(int), help="else the recipe's own choice")
    add("--seed", type=int, default=0, help="for the split, the start and the batches")
    return arguments


def main(
    arguments: argparse.ArgumentParser,
    make_model: Callable[[argparse.Namespace, Data], nn.Module],
    choose: Callable[[argparse.Namespace, nn.Module, Data, list[Tensor]], Method],
) -> None:
    """Run a recipe. A user's mistake ends it with a message, and no traceback."""
    args = arguments.parse_args()
    try:
        _check_arguments(args)
        with _prepared(args) as (network, data):
            torch.manual_seed(args.seed)
            model = make_model(args, data).to(network.device)
            if args.own_data:
                shards = data.rows_by_site()
            else:
                shards = divide(data.y, network.size, args.split, args.alpha, args.seed)
            method = choose(args, model, data, shards)
            # Only making an optimizer finds options which do not go together.
            _optimizer(args, network.replicate(copy.deepcopy(model)), data, method, network)
            if args.own_data or 0 in network.nodes:
                report.announce(args, data, network, method.facts)
            # An earlier run's curves would mix with this one's. Every rank removes them, in case
            # it has its own disk. None logs before all are done: making an optimizer is a barrier.
            Outputs(args.out, args.recipe).remove_logs(speak=0 in network.nodes)
            ours = _train(args, copy.deepcopy(model), data, shards, method, network)
            if args.own_data:
                report.finish(args, data, network, method.facts, ours)
        if 0 in network.nodes and not args.own_data:
            joined = [None if size is None else size * network.size for size in method.batches]
            whole, alone = [torch.arange(len(data.y))], torchdec.simulate("complete", 1)
            central = _train(args, model, data, whole, method._replace(batches=joined), alone, True)
            report.finish(args, data, network, method.facts, ours, central)
    except (ValueError, RuntimeError, OSError) as error:
        sys.exit(f"error: {error}")


def _check_arguments(args: argparse.Namespace) -> None:
    if not 0 <= (args.holdout or 0) < 1 or (args.test_data and not args.data):
        raise ValueError("--holdout must be from 0 to below 1, and --test-data needs --data.")
    numbered = site_files.RANK in str(args.data)
    if args.own_data and not (numbered or (args.data and launched())):
        raise ValueError(
            "--own-data needs --data. Without torchrun or a hub, its path must have {rank} in it."
        )
    if numbered and not args.own_data and not args.data.exists():
        raise ValueError("{rank} in --data stands for a node's number only with --own-data.")
    if args.own_data and args.split != "shuffled":
        raise ValueError("--split shares out one file, so it does not go with --own-data.")


@contextmanager
def _prepared(args: argparse.Namespace) -> Iterator[tuple[torchdec.Network, Data]]:
    """The network and the data. A job connects first, so that all hear of one rank's bad file."""
    data, nodes = None, args.nodes
    if launched():
        network = torchdec.connect(args.topology, seed=args.seed)
    else:
        if not args.own_data:
            data = load(args.data, args.test_data, args.label, args.holdout, args.encoding)
        if not (nodes or Path(args.topology).is_file()):
            nodes = min(8, data.examples) if data else site_files.count(args.data)
        network = torchdec.simulate(args.topology, nodes, seed=args.seed)
    with network:
        if nodes not in (None, network.size):
            raise ValueError(f"--nodes is {nodes}, but the job has {network.size} ranks.")
        try:
            site_files.check_options(args, sites := Sites(network))
            if data is None:
                data = (site_files.load_own if args.own_data else site_files.load_copy)(args, sites)
            sites.each(lambda _: args.out.mkdir(parents=True, exist_ok=True), sites.local)
            yield network, data
        except Refusal:
            # An abrupt end could reach another rank before the reason does.
            network.close()
            raise


def _optimizer(
    args: argparse.Namespace,
    model: nn.Module,
    data: Data,
    method: Method,
    network: torchdec.Network,
    central: bool = False,
) -> Any:
    options = {"compressor": None if central else COMPRESSORS[args.compressor](args.fraction)}
    if method.weighted:
        options["weight"] = data.sizes if len(network.nodes) > 1 else len(data.y)
    return method.make(model, network=network, **options)


def _train(
    args: argparse.Namespace,
    plain: nn.Module,
    data: Data,
    shards: list[Tensor],
    method: Method,
    network: torchdec.Network,
    central: bool = False,
) -> report.Result:
    """Train a copy of `plain` on every local node, and leave their mean in `plain`."""
    device, model = next(plain.parameters()).device, network.replicate(copy.deepcopy(plain))
    simulated = next(model.parameters()).dim() > next(plain.parameters()).dim()
    own = Shards(data.x, data.y.to(device), shards, network.nodes, args.seed, data.examples)
    optimizer, steps = _optimizer(args, model, data, method, network, central), len(method.batches)
    rated = "lr" in optimizer.defaults
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps) if rated else None
    outputs = Outputs(args.out, args.recipe)
    logs = outputs.log_folder() / ("centralized" if central else "")
    # A Monitor starts the first node's file at once, and the others' with the first step.
    with outputs.claiming(logs, network.nodes[:1]):
        monitor = torchdec.Monitor(optimizer, logs)
    history, start = [], time.perf_counter()
    name, sent = "centralized" if central else "decentralized", 0
    for size in (bar := tqdm(method.batches, name, disable=0 not in network.nodes)):
        x, y, weights = own.batch(size)
        if method.weighted:
            weights = weights / weights.sum(dim=1, keepdim=True)
        optimizer.zero_grad()
        if data.is_sparse:
            logits = sparse.linear(model, x)
        else:
            logits = model(x) if simulated else model(x[0])[None]
        (loss := (weights * scores.losses(logits, y)).sum(dim=1)).sum().backward()
        before = network.stats.bytes_sent
        optimizer.step()
        sent += (network.stats.bytes_sent - before) / len(network.nodes)
        if scheduler is not None:
            scheduler.step()
        figures = {}
        if optimizer.steps % -(-steps // EVALUATIONS) == 0 or optimizer.steps == steps:
            with optimizer.averaged():
                state = model.state_dict()
                plain.load_state_dict({k: v[0] if simulated else v for k, v in state.items()})
            if args.own_data or 0 in network.nodes:
                figures = scores.pooled(plain, data)
                history.append(figures | {"step": optimizer.steps, "bytes_per_node": sent})
                bar.set_postfix(figures, refresh=False)
        with outputs.claiming(logs, network.nodes[1:]) if optimizer.steps == 1 else nullcontext():
            monitor.log(loss, size or own.sizes, **{f"averaged/{k}": v for k, v in figures.items()})
    monitor.flush()
    outputs.seal_logs()
    return report.Result(plain, history, time.perf_counter() - start)
