"""A constraint `Ax = b` in the place of a graph."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.compression import Compressor
from torchdec.network.channel import Channel
from torchdec.network.direct import DirectChannel
from torchdec.network.links import LocalLinks
from torchdec.network.network import Network
from torchdec.topology import Topology


class AffineConstraint(Network):
    """One node that must satisfy `Ax = b`. Pass it as `network=`.

    Agreement on a graph is the constraint `√Λ x = 0`, so the same methods solve both: wherever
    they form `Λx`, this gives `Aᵀ(Ax − b)`, and counts it as a round. `x` is the parameters end to
    end. It serves `QuadraticPenalty`, `Sliding`, and the dual methods but `ADOM`.

    Args:
        A: A `[rows, n]` matrix. Its rows need not be independent.
        b: `[rows]`. By default zero.
        seed: Seeds a compressor's draws.

    Attributes:
        topology: Has `lambda_min`, `lambda_max` and `chi` of `AᵀA`.

    Example:
        >>> import torchdec
        >>> x = torch.zeros(2, requires_grad=True)
        >>> line = AffineConstraint([[1.0, 1.0]], [2.0])
        >>> optimizer = torchdec.DualSTM([x], L=1.0, mu=1.0, network=line)
        >>> for _ in range(30):
        ...     optimizer.zero_grad()
        ...     (x @ x / 2).backward()  # ‖x‖²/2 is its own conjugate
        ...     optimizer.step()
        >>> optimizer.primal()[0].round(decimals=3)
        tensor([1., 1.])
    """

    def __init__(self, A: Any, b: Any = None, *, seed: int = 0) -> None:
        given, target = _tensor(A), _tensor(torch.zeros(len(_tensor(A))) if b is None else b)
        self._A = given.double()
        self._b = target.to(self._A)
        if given.dim() != 2 or not given.any() or not given.isfinite().all():
            raise ValueError(f"A must be a finite matrix that is not zero, but is {A!r:.80}.")
        if self._b.shape != given.shape[:1] or not self._b.isfinite().all():
            raise ValueError(
                f"b needs a finite number for each of A's {len(given)} rows, but is {b!r:.80}."
            )
        # Whatever their lengths, rows that differ only by their dtype's rounding are dependent.
        lengths = self._A.norm(dim=1).where(given.any(dim=1), 1)
        rows, ends = self._A / lengths[:, None], self._b / lengths
        slack = 4 * max(given.shape) ** 0.5
        left, values, right = torch.linalg.svd(rows, full_matrices=False)
        rank = int((values > slack * _precision(given) * values[0]).sum())
        # The solution of least norm.
        self._origin = (ends @ left[:, :rank] / values[:rank]) @ right[:rank]
        rounding = 8 * slack * max(_precision(given), _precision(target)) * values[0]
        if (rows @ self._origin - ends).norm() > rounding * self._origin.norm():
            miss = self._violation(self._origin).norm()
            raise ValueError(f"Ax = b has no solution: the nearest miss is ‖Ax − b‖ = {miss:.3g}.")
        values = torch.linalg.svdvals(self._A)
        data = torch.cat([self._A.flatten(), self._b]).cpu().numpy().tobytes()
        spectrum = _Spectrum(values[:rank] ** 2, hashlib.sha256(data).hexdigest()[:8])
        super().__init__(spectrum, LocalLinks(spectrum), rank=0, device=given.device, seed=seed)

    def __repr__(self) -> str:
        return f"AffineConstraint(A of shape {list(self._A.shape)})"

    def _violation(self, x: Tensor) -> Tensor:
        return x.to(self._A) @ self._A.T - self._b


def _tensor(array: Any) -> Tensor:
    """A dense tensor from torch's, SciPy's or numpy's arrays, or in float64 from lists."""
    if isinstance(array, Tensor):
        return array.detach().to_dense()
    return torch.as_tensor(array.toarray() if hasattr(array, "toarray") else np.atleast_1d(array))


def _precision(given: Tensor) -> float:
    return torch.finfo(given.dtype if given.is_floating_point() else torch.float64).eps


class _Spectrum(Topology):
    def __init__(self, eigenvalues: Tensor, digest: str) -> None:
        super().__init__("complete", 1)
        self._extremes = float(eigenvalues[-1]), float(eigenvalues[0])
        self._digest = digest

    def _describe(self) -> str:
        return f"an affine constraint ({self._digest})"


class AffineChannel(DirectChannel):
    """Gives `−Aᵀ compress(Ax − b)`."""

    _network: AffineConstraint

    def __init__(
        self, network: AffineConstraint, like: Tensor, compressor: Compressor | None
    ) -> None:
        if like.shape[1] != network._A.shape[1]:
            raise ValueError(
                f"A has {network._A.shape[1]} columns, but the parameters have {like.shape[1]} "
                "entries in all."
            )
        if getattr(compressor, "simplex", False):
            raise ValueError("Ax − b is what gets compressed, and is not in the simplex.")
        self._plain = compressor is None
        super().__init__(network, like, compressor)

    @property
    def _idle(self) -> bool:
        return False

    def __call__(self, x: Tensor) -> Tensor:
        self._vet(x)
        violation = self._network._violation(x)
        if not self._plain:
            self._seed_generators(self.round)
            sent = violation.to(self._like)
            message = self._compressor.encode(sent, self._generators[0])
            violation = self._compressor.decode(message, sent).to(violation)
        self._lanes[0].round += 1
        self._network.stats.rounds += 1
        return -(violation @ self._network._A).to(x)

    def _widen(self, width: int) -> None:
        raise ValueError("A has no columns for more parameters. Make a new optimizer.")

    def _average(self, x: Tensor) -> Tensor:
        return x


def open_channel(
    network: Network,
    like: Tensor,
    compressor: Compressor | None = None,
    *,
    direct: bool = False,
    damped: bool = False,
    precise: bool = False,
) -> Channel:
    """The channel that suits a network. The flags are those of `Channel` and `DirectChannel`."""
    if isinstance(network, AffineConstraint):
        if compressor is not None and not direct:
            raise ValueError("an AffineConstraint sends nothing. Leave the compressor out.")
        return AffineChannel(network, like, compressor)
    if direct:
        return DirectChannel(network, like, compressor)
    return Channel(network, like, compressor, damped=damped, precise=precise)
