"""Estimates of the constants that the papers take as known."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.backends import cudnn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.data import Dataset

from torchdec import _checks
from torchdec.core import restored
from torchdec.network import Replicated

Loss: TypeAlias = Callable[[Tensor, Tensor], Tensor]
Data: TypeAlias = tuple[Tensor, Tensor] | Iterable[Sequence[Tensor]]


def estimate_L(model: nn.Module, loss_fn: Loss, data: Data, *, iterations: int = 30) -> float:
    """The largest curvature of one node's loss, at the model's current parameters.

    It runs the Lanczos method on Hessian-vector products and adds the method's error bound, so it
    errs upwards. For least squares this is `L` anywhere, and for binary logistic regression it is
    `L` if the weights are zero. Otherwise the curvature can be larger elsewhere, so leave a margin.

    Args:
        model: One node's model, run without dropout and left as it was.
        loss_fn: `loss_fn(model(inputs), targets)` is a batch's mean loss.
        data: A pair `(inputs, targets)`, or finitely many such batches, as from a `DataLoader`.
            They are held in memory.
        iterations: The most passes over the data.

    Examples:
        >>> inputs, targets = 3 * torch.eye(2), torch.zeros(2, 1)
        >>> round(estimate_L(nn.Linear(2, 1, bias=False), nn.MSELoss(), (inputs, targets)), 3)
        9.0
    """
    iterations = _checks.whole("iterations", iterations)
    with _probing(model, loss_fn, data, single_examples=False) as probe:
        start = torch.randn(probe.width, generator=torch.Generator().manual_seed(0), device="cpu")
        vector = (start / start.norm()).to(probe.device, torch.float64)
        previous, coupling = torch.zeros_like(vector), 0.0
        tridiagonal = torch.zeros(iterations + 1, iterations + 1, dtype=torch.float64, device="cpu")
        for k in range(iterations):
            image = probe.hessian_times(vector)
            tridiagonal[k, k] = diagonal = _finite(image @ vector)
            image -= diagonal * vector + coupling * previous
            tridiagonal[k + 1, k] = coupling = _finite(image.norm())
            values, vectors = torch.linalg.eigh(tridiagonal[: k + 1, : k + 1])
            top = values.abs().argmax()
            value, error = float(values[top].abs()), coupling * float(vectors[-1, top].abs())
            # A small error alone may only mean that a larger eigenvalue has yet to show.
            if coupling <= 1e-6 * value or (k >= 10 and error <= 1e-4 * value):
                break
            previous, vector = vector, image / coupling
    return value + error


def estimate_sigma(model: nn.Module, loss_fn: Loss, data: Data, *, examples: int = 1000) -> float:
    """The noise `σ = √E‖∇f(x, ξ) − ∇f(x)‖²` of one example's gradient, at the current parameters.

    Args:
        model, loss_fn, data: As for `estimate_L`.
        examples: How many examples to draw, if the data has more.

    Examples:
        >>> model = nn.Linear(1, 1, bias=False)
        >>> inputs, targets = torch.ones(2, 1), torch.tensor([[1.0], [-1.0]])
        >>> round(estimate_sigma(model, nn.MSELoss(), (inputs, targets)), 3)
        2.0
    """
    examples = _checks.whole("examples", examples, minimum=2)
    with _probing(model, loss_fn, data, single_examples=True) as probe:
        places = [(x, y, i) for x, y in probe.batches for i in range(len(x))]
        draws = torch.Generator().manual_seed(0)
        order = torch.randperm(len(places), generator=draws, device="cpu")
        mean = torch.zeros(probe.width, dtype=torch.float64, device=probe.device)
        squares = 0.0
        for count, index in enumerate(order[:examples].tolist(), start=1):
            x, y, i = places[index]
            deviation = probe.gradient(x[i : i + 1], y[i : i + 1]) - mean
            mean += deviation / count
            squares += _finite(deviation.square().sum()) * (count - 1) / count
    return math.sqrt(squares / count)


class _Probe:
    """Derivatives of a model's loss, as flat float64 vectors."""

    def __init__(self, model: nn.Module, loss_fn: Loss, data: Data) -> None:
        if isinstance(model, Replicated):
            raise ValueError("pass one node's model and data, from before network.replicate().")
        self._model, self._loss_fn = model, loss_fn
        self._params = [p for p in model.parameters() if p.requires_grad]
        if not self._params:
            raise ValueError("no parameter of the model requires a gradient.")
        self.width = sum(p.numel() for p in self._params)
        self.device = self._params[0].device
        if isinstance(data, Dataset):
            raise ValueError("a Dataset gives single examples. Wrap it in a DataLoader.")
        batches: list[Any] = [data] if _is_batch(data) else list(data)
        if not all(map(_is_batch, batches)):
            raise ValueError(
                "data must be a pair (inputs, targets) of tensors of equal length, or batches of "
                "such pairs."
            )
        self.batches = [(x, y) for x, y in batches if len(x)]
        if not self.batches:
            raise ValueError("data has no examples.")

    def gradient(self, x: Tensor, y: Tensor, create_graph: bool = False) -> Tensor:
        loss = self._loss_fn(self._model(x.to(self.device)), y.to(self.device))
        if loss.numel() != 1:
            raise ValueError(f"loss_fn must give the mean loss, but gave shape {list(loss.shape)}.")
        return self._derivative(loss, create_graph)

    def hessian_times(self, vector: Tensor) -> Tensor:
        total = torch.zeros_like(vector)
        for x, y in self.batches:
            slope = self.gradient(x, y, create_graph=True) @ vector
            if slope.requires_grad:
                total.add_(self._derivative(slope, create_graph=False), alpha=len(x))
        return total / sum(len(x) for x, _ in self.batches)

    def _derivative(self, value: Tensor, create_graph: bool) -> Tensor:
        grads = torch.autograd.grad(
            value, self._params, create_graph=create_graph, materialize_grads=True
        )
        return torch.cat([grad.to_dense().reshape(-1).double() for grad in grads])


@contextmanager
def _probing(
    model: nn.Module, loss_fn: Loss, data: Data, single_examples: bool
) -> Iterator[_Probe]:
    probe = _Probe(model, loss_fn, data)
    modes = [(module, module.training) for module in model.modules()]
    # A BatchNorm that is training goes by the data, not by statistics that may still be fresh.
    norms = [(m, m.momentum) for m, training in modes if training and isinstance(m, _BatchNorm)]
    try:
        # Fused attention and cuDNN's recurrent layers have no second derivative.
        with restored([], model), sdpa_kernel(SDPBackend.MATH), cudnn.flags(enabled=False):
            model.eval()
            for norm, _ in norms:
                norm.train().reset_running_stats()
                norm.momentum = None
            for x, _ in probe.batches if norms else ():
                model(x.to(probe.device))
            if single_examples:
                model.eval()
            with torch.enable_grad():
                yield probe
    finally:
        for module, training in modes:
            module.training = training
        for norm, momentum in norms:
            norm.momentum = momentum


def _is_batch(item: object) -> bool:
    if not isinstance(item, tuple | list) or len(item) != 2:
        return False
    return all(isinstance(t, Tensor) and t.dim() for t in item) and len(item[0]) == len(item[1])


def _finite(value: Tensor) -> float:
    if not value.isfinite():
        raise ValueError("the loss has a NaN or infinite derivative. Check the data and the model.")
    return float(value)
