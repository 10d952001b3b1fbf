"""Training a classifier on a network, and again centrally for comparison."""

import argparse
import copy
import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import tqdm

import torchdec
from common import plots, report, sparse
from common.data import Data, load
from common.outputs import Outputs
from common.shards import SPLITS, Shards, divide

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
    """

    make: Callable[..., Any]
    batches: Sequence[int | None]
    facts: dict[str, Any]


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


def losses(logits: Tensor, y: Tensor) -> Tensor:
    """Each example's cross-entropy. A single logit stands for two classes."""
    if logits.shape[-1] == 1:
        return F.binary_cross_entropy_with_logits(logits[..., 0], y.to(logits), reduction="none")
    return F.cross_entropy(logits.flatten(0, -2), y.flatten(), reduction="none").view(y.shape)


def main(
    arguments: argparse.ArgumentParser,
    make_model: Callable[[argparse.Namespace, Data], nn.Module],
    choose: Callable[[argparse.Namespace, nn.Module, Data, list[Tensor]], Method],
) -> None:
    """Run a recipe. A user's mistake ends it with a message, and no traceback."""
    args = arguments.parse_args()
    try:
        if not 0 <= (args.holdout or 0) < 1 or (args.test_data and not args.data):
            raise ValueError("--holdout must be from 0 to below 1, and --test-data needs --data.")
        args.out.mkdir(parents=True, exist_ok=True)
        data = load(args.data, args.test_data, args.label, args.holdout, args.encoding)
        with _network(args, len(data.y)) as network:
            torch.manual_seed(args.seed)
            model = make_model(args, data).to(network.device)
            shards = divide(data.y, network.size, args.split, args.alpha, args.seed)
            method = choose(args, model, data, shards)
            _check_options(args, model, method, network)
            if 0 in network.nodes:
                report.announce(args, data, network, method.facts)
            # An earlier run's curves would mix with this one's. Every rank removes them, in case
            # it has its own disk. None logs before all are done: making an optimizer is a barrier.
            Outputs(args.out, args.recipe).remove_logs(speak=0 in network.nodes)
            ours = _train(args, copy.deepcopy(model), data, shards, method, network)
        if 0 in network.nodes:
            joined = [None if size is None else size * network.size for size in method.batches]
            whole, alone = [torch.arange(len(data.y))], torchdec.simulate("complete", 1)
            central = _train(args, model, data, whole, method._replace(batches=joined), alone, True)
            report.finish(args, data, network, method.facts, ours, central)
    except (ValueError, RuntimeError, OSError) as error:
        sys.exit(f"error: {error}")


def _network(args: argparse.Namespace, examples: int) -> torchdec.Network:
    if "RANK" in os.environ:
        network = torchdec.connect(args.topology, seed=args.seed)
        if args.nodes not in (None, network.size):
            raise ValueError(f"--nodes is {args.nodes}, but the job has {network.size} ranks.")
        return network
    nodes = args.nodes or (None if Path(args.topology).is_file() else min(8, examples))
    return torchdec.simulate(args.topology, nodes, seed=args.seed)


def _check_options(
    args: argparse.Namespace, plain: nn.Module, method: Method, network: torchdec.Network
) -> None:
    """Make an optimizer and drop it, since only that finds options which do not go together."""
    compressor = COMPRESSORS[args.compressor](args.fraction)
    method.make(network.replicate(copy.deepcopy(plain)), network=network, compressor=compressor)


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
    own = Shards(data.x, data.y.to(device), shards, network.nodes, args.seed)
    compressor = None if central else COMPRESSORS[args.compressor](args.fraction)
    optimizer, steps = (
        method.make(model, network=network, compressor=compressor),
        len(method.batches),
    )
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
        optimizer.zero_grad()
        if data.is_sparse:
            logits = sparse.linear(model, x)
        else:
            logits = model(x) if simulated else model(x[0])[None]
        (loss := (weights * losses(logits, y)).sum(dim=1)).sum().backward()
        before = network.stats.bytes_sent
        optimizer.step()
        sent += (network.stats.bytes_sent - before) / len(network.nodes)
        if scheduler is not None:
            scheduler.step()
        scores = {}
        if optimizer.steps % -(-steps // EVALUATIONS) == 0 or optimizer.steps == steps:
            with optimizer.averaged():
                state = model.state_dict()
                plain.load_state_dict({k: v[0] if simulated else v for k, v in state.items()})
            if 0 in network.nodes:
                scores = _evaluate(plain, data, device)
                history.append(scores | {"step": optimizer.steps, "bytes_per_node": sent})
                bar.set_postfix(scores, refresh=False)
        with outputs.claiming(logs, network.nodes[1:]) if optimizer.steps == 1 else nullcontext():
            monitor.log(loss, size or own.sizes, **{f"averaged/{k}": v for k, v in scores.items()})
    monitor.flush()
    outputs.seal_logs()
    return report.Result(plain, history, time.perf_counter() - start)


@torch.no_grad()
def _evaluate(model: nn.Module, data: Data, device: torch.device) -> dict[str, float]:
    scores = {}
    for part, x, y in (("train", data.x, data.y), ("test", data.test_x, data.test_y)):
        if len(y):
            if data.is_sparse:
                logits = sparse.linear(model, [x])[0].cpu()
            else:
                logits = torch.cat([model(rows.to(device)).cpu() for rows in x.split(1024)])
            guesses = (logits[:, 0] > 0).long() if logits.shape[1] == 1 else logits.argmax(dim=1)
            scores[f"{part}_loss"] = losses(logits, y).mean().item()
            scores[f"{part}_accuracy"] = (guesses == y).double().mean().item()
    return scores
