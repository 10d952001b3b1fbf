"""`model.pt`: what it holds, and how new examples become its features."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix, issparse
from torch import Tensor, nn

from common import data, features, idx, models
from common.data import Data
from common.schema import MAX_NUMBERS, Schema
from common.table import Table

# Files of the first release have only these.
_KEYS = {"model", "mean", "scale", "classes", "columns", "left_out", "fill"}


def contents(model: nn.Module, trained_on: Data) -> dict[str, Any]:
    return {
        "model": {name: tensor.cpu() for name, tensor in model.state_dict().items()},
        "mean": trained_on.mean,
        "scale": trained_on.scale,
        "classes": trained_on.classes,
        "columns": trained_on.columns,
        "left_out": list(trained_on.left_out),
        "fill": trained_on.mean,
        "image": trained_on.image,
        "first_index": trained_on.first_index,
    }


def load(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            saved = torch.load(file, map_location="cpu", weights_only=True)
        except Exception:  # Other files fail in many ways.
            saved = None
    if not (isinstance(saved, dict) and saved.keys() >= _KEYS):
        raise ValueError(f"{path} is not a model.pt of logistic_regression.py or small_net.py.")
    return saved


def apply(
    saved: dict[str, Any], path: Path, encoding: str | None = None
) -> tuple[Tensor, list[str]]:
    """The probabilities `[examples, classes]` for a file, and the reader's notes."""
    names = [*saved["columns"], *saved["left_out"]]
    schema = Schema(names, saved["columns"], labelled=False)
    if path.is_dir():
        path = idx.find(path, "t10k|test", needed=False) or idx.find(path, "train")
    parsed, width = data.parse(path, encoding, schema), _width(saved)
    if isinstance(parsed, Table):
        if not names:  # The model has learned from LIBSVM or from images.
            schema.names = [str(i + 1) for i in range(width or len(parsed.names))]
            schema.columns = dict.fromkeys(schema.names)
        x = features.read_unlabelled(parsed, schema)
    elif names:
        raise ValueError(f"{path} is no CSV file, but the model needs the columns {names[:30]}.")
    elif issparse(x := parsed.x):
        x = _libsvm_features(x, saved, path, schema.notes)
    found, image = math.prod(x.shape[1:]), x.shape[1:] if x.ndim > 2 else None
    if found != (width or found):
        raise ValueError(f"{path} has {found} features, but the model takes {width}.")
    if image and image != (wanted := saved.get("image") or image):
        raise ValueError(f"{path} has images of the shape {image}, but the model takes {wanted}.")
    try:
        shape = saved.get("image") or image
        model = models.restore(saved["model"], found, len(saved["classes"]), shape)
    except (RuntimeError, ValueError):
        raise ValueError(f"the {found} features of {path} do not fit the model.") from None
    probabilities = models.log_probabilities(model, _scaled(x, saved)).exp()
    if (flawed := probabilities.isnan().any(dim=1)).any():
        raise ValueError(
            f"{path}: the model gives no number for example {int(flawed.nonzero()[0]) + 1}. "
            "Its values may be too large, or the training may have diverged."
        )
    return probabilities, schema.notes


def _width(saved: dict[str, Any]) -> int | None:
    """The number of features. A convolutional net's weights leave it open."""
    state = saved["model"]
    if (first := state.get("weight", state.get("0.weight"))) is not None:
        return first.shape[1]
    if saved["mean"].dim():
        return len(saved["mean"])
    return math.prod(saved["image"]) if saved.get("image") else None


def _libsvm_features(
    x: csr_matrix, saved: dict[str, Any], path: Path, notes: list[str]
) -> csr_matrix | np.ndarray:
    if (first := saved.get("first_index")) is None:
        first = int(not x[:, 0].count_nonzero())
        notes.append(f"the model does not say how its features are numbered; took {first} first.")
    width, entries = _width(saved) or x.shape[1] - first, x.count_nonzero()
    x.resize(x.shape[0], first + width)
    if ignored := entries - (x := x[:, first:]).count_nonzero():
        notes.append(f"{path}: ignored {ignored:,} values of features that the model lacks.")
    if "weight" in saved["model"] and not saved["mean"].any() and saved["mean"].dim():
        return x
    if x.shape[0] * width > MAX_NUMBERS:
        raise ValueError(f"{path} gives more than the limit of {MAX_NUMBERS:,} numbers. Split it.")
    return x.toarray()


def _scaled(x: csr_matrix | np.ndarray, saved: dict[str, Any]) -> csr_matrix | Tensor:
    if issparse(x):
        return x.multiply(1 / saved["scale"].numpy()).tocsr().astype(np.float32)
    rows = torch.from_numpy(x).flatten(1).to(saved["mean"].dtype)
    return ((rows.where(~rows.isnan(), saved["fill"]) - saved["mean"]) / saved["scale"]).float()
