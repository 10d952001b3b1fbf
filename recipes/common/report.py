"""The recipes' one reporter: what is about to run, and the files that a run leaves."""

import argparse
import json
import os
from typing import Any, NamedTuple

import torch
from torch import nn

import torchdec
from common import model_file, plots, scores
from common.data import Data
from common.outputs import Outputs


class Result(NamedTuple):
    """The averaged model, its scores along the way, and the seconds taken."""

    model: nn.Module
    history: list[dict[str, float]]
    seconds: float


def announce(
    args: argparse.Namespace, data: Data, network: torchdec.Network, facts: dict[str, Any]
) -> None:
    for note in data.notes:
        print(f"note: {note}")
    if 0 not in network.nodes and _share_a_terminal():
        return
    classes = ", ".join(data.classes[:12] + ["…"] * (len(data.classes) > 12))
    label = "" if data.label is None else f"; the label is column {data.label}"
    print(
        f"{data.examples:,} examples with {data.x.shape[1]:,} features{label}; classes: {classes}"
    )
    where = "simulated nodes" if len(network.nodes) > 1 else "ranks"
    split = "each with its own file" if args.own_data else args.split
    print(f"{network.size} {where} on {args.topology} (chi {network.topology.chi:.3g}), {split}")
    print(f"{args.method}:", ", ".join(f"{k} {v:.4g}" for k, v in facts.items()), flush=True)


def finish(
    args: argparse.Namespace,
    data: Data,
    network: torchdec.Network,
    facts: dict[str, Any],
    ours: Result,
    central: Result | None = None,
) -> None:
    """Write the results. With a file at each site, all call this, and each gets them."""
    figures = scores.pooled(ours.model, data, with_auc=True)
    if central:
        beside = {"centralized": scores.pooled(central.model, data, with_auc=True)}
        lines = {"decentralized": figures} | beside
    else:
        beside = {"sites": scores.by_site(ours.model, data)}
        lines = {"all sites": figures} | {f"site {own['site']}": own for own in beside["sites"]}
    summary = figures | {
        **beside,
        "examples": data.examples,
        "features": data.x.shape[1],
        "classes": data.classes,
        "notes": data.notes,
        "nodes": network.size,
        **{key: getattr(args, key) for key in ("topology", "method", "compressor")},
        "split": "own" if args.own_data else args.split,
        **facts,
        "rounds": network.stats.rounds,
        "bytes_per_node": round(ours.history[-1]["bytes_per_node"]),
        "seconds": round(ours.seconds, 2),
    }
    text, saved = json.dumps(summary, indent=2) + "\n", model_file.contents(ours.model, data)

    def write() -> None:
        outputs = Outputs(args.out, args.recipe)
        summary_path = outputs.write("summary.json", lambda path: path.write_text(text, "utf-8"))
        model_path = outputs.write("model.pt", lambda path: torch.save(saved, path))
        if 0 not in network.nodes and _share_a_terminal():
            return
        for name, line in lines.items():
            parts = (_figure(key, value) for key, value in line.items() if key != "site")
            print(f"{name + ':':<15}{', '.join(parts)}")
        _plot(args, ours, central)
        print(
            f"beside it are {model_path.name} and {summary_path.name}; "
            f"for more: tensorboard --logdir {outputs.log_folder()}"
        )

    data.sites.in_turn(write)


def _share_a_terminal() -> bool:
    """Whether one launcher has started all nodes, so that node 0 can speak for the others."""
    together = os.environ.get("LOCAL_WORLD_SIZE") == os.environ.get("WORLD_SIZE")
    return together and not os.environ.get("TORCHDEC_HUB")


def _figure(key: str, value: float | None) -> str:
    form = ".1%" if "accuracy" in key else "," if key == "examples" else ".4f"
    name = key.replace("_", " ").replace("auc", "AUC")
    return f"no {name}" if value is None else f"{name} {value:{form}}"


def _plot(args: argparse.Namespace, ours: Result, central: Result | None) -> None:
    part = "test" if "test_accuracy" in ours.history[0] else "train"
    figure, (by_loss, by_accuracy, by_bytes) = plots.subplots(3)
    for name, result, style in (("averaged model", ours, "C0-"), ("centralized", central, "k--")):
        if result is None:
            continue
        curve = {key: [point[key] for point in result.history] for key in result.history[0]}
        accuracy = [100 * value for value in curve[f"{part}_accuracy"]]
        by_loss.semilogy(curve["step"], curve["train_loss"], style, label=name)
        by_accuracy.plot(curve["step"], accuracy, style)
        if result is ours:
            by_bytes.plot([size / 1e6 for size in curve["bytes_per_node"]], accuracy, style)
    by_loss.set(xlabel="step", ylabel="train loss")
    by_accuracy.set(xlabel="step", ylabel=f"{part} accuracy, %")
    by_bytes.set(
        xlabel="MB sent by a node", ylabel=by_accuracy.get_ylabel(), ylim=by_accuracy.get_ylim()
    )
    by_loss.legend()
    plots.save(figure, args.out / "plot.png", args.recipe)
