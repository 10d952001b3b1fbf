"""The recipes' one reporter: what is about to run, and the files that a run leaves."""

import argparse
import json
from typing import Any, NamedTuple

import torch
from torch import nn

import torchdec
from common import plots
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
    classes = ", ".join(data.classes[:12] + ["…"] * (len(data.classes) > 12))
    label = "" if data.label is None else f"; the label is column {data.label}"
    print(f"{len(data.y):,} examples with {data.x.shape[1]:,} features{label}; classes: {classes}")
    where = "simulated nodes" if len(network.nodes) > 1 else "ranks"
    print(
        f"{network.size} {where} on {args.topology} (chi {network.topology.chi:.3g}), {args.split}"
    )
    print(f"{args.method}:", ", ".join(f"{k} {v:.4g}" for k, v in facts.items()), flush=True)


def finish(
    args: argparse.Namespace,
    data: Data,
    network: torchdec.Network,
    facts: dict[str, Any],
    ours: Result,
    central: Result,
) -> None:
    def scores(result: Result) -> dict[str, float]:
        return {
            key: value
            for key, value in result.history[-1].items()
            if key.startswith(("train", "test"))
        }

    summary = scores(ours) | {
        "centralized": scores(central),
        "examples": len(data.y),
        "features": data.x.shape[1],
        "classes": data.classes,
        "notes": data.notes,
        "nodes": network.size,
        **{key: getattr(args, key) for key in ("topology", "method", "compressor", "split")},
        **facts,
        "rounds": network.stats.rounds,
        "bytes_per_node": round(ours.history[-1]["bytes_per_node"]),
        "seconds": round(ours.seconds, 2),
    }
    outputs, text = Outputs(args.out, args.recipe), json.dumps(summary, indent=2) + "\n"
    summary_path = outputs.write("summary.json", lambda path: path.write_text(text, "utf-8"))
    saved = {
        "model": ours.model.cpu().state_dict(),
        "mean": data.mean,
        "scale": data.scale,
        "classes": data.classes,
        "columns": data.columns,
        "left_out": list(data.left_out),
        "fill": data.mean,
    }
    model_path = outputs.write("model.pt", lambda path: torch.save(saved, path))
    for name, result in (("decentralized", ours), ("centralized", central)):
        parts = (
            f"{k.replace('_', ' ')} {v:{'.1%' if 'accuracy' in k else '.4f'}}"
            for k, v in scores(result).items()
        )
        print(f"{name + ':':<15}{', '.join(parts)}")
    _plot(args, ours, central)
    print(
        f"beside it are {model_path.name} and {summary_path.name}; "
        f"for more: tensorboard --logdir {outputs.log_folder()}"
    )


def _plot(args: argparse.Namespace, ours: Result, central: Result) -> None:
    part = "test" if "test_accuracy" in ours.history[0] else "train"
    figure, (by_loss, by_accuracy, by_bytes) = plots.subplots(3)
    for name, result, style in (("averaged model", ours, "C0-"), ("centralized", central, "k--")):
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
