"""A constraint `Ax = b`, in the place of a graph or beside one."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.network.communicator import Constraint
from torchdec.network.network import Network, communicator_of
from torchdec.topology import Topology, graphs_of


class AffineConstraint(Network):
    """One node that must satisfy `Ax = b`. Pass it as `network=`.

    Agreement on a graph is the constraint `√Λ x = 0`, so the same methods solve both: wherever
    they form `Λx`, this gives `Aᵀ(Ax − b)`, and counts it as a round. `x` is the parameters end to
    end. It works with `QuadraticPenalty`, `Sliding`, and every dual method except `ADOM`.

    For the nodes of a graph, pass it as `constraint=` to `connect` or `simulate`.

    Args:
        A: A `[rows, n]` matrix. Its rows need not be independent.
        b: `[rows]`. By default zero.
        seed: Seeds a compressor's draws.

    Attributes:
        topology: Has `lambda_min`, `lambda_max` and `chi` of `AᵀA`.

    Examples:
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
        matrix, sides = given.double(), target.to(given.device, torch.float64)
        if given.dim() != 2 or not given.any() or not given.isfinite().all():
            raise ValueError(f"A must be a finite matrix that is not zero, but is {A!r:.80}.")
        if sides.shape != given.shape[:1] or not sides.isfinite().all():
            raise ValueError(
                f"b needs a finite number for each of A's {len(given)} rows, but is {b!r:.80}."
            )
        # Whatever their lengths, rows that differ only by their dtype's rounding are dependent.
        lengths = matrix.norm(dim=1).where(given.any(dim=1), 1)
        rows, ends = matrix / lengths[:, None], sides / lengths
        slack = 4 * max(given.shape) ** 0.5
        left, values, right = torch.linalg.svd(rows, full_matrices=False)
        rank = int((values > slack * _precision(given) * values[0]).sum())
        # The solution of least norm.
        constraint = Constraint(
            matrix, sides, (ends @ left[:, :rank] / values[:rank]) @ right[:rank]
        )
        rounding = 8 * slack * max(_precision(given), _precision(target)) * values[0]
        if (rows @ constraint.origin - ends).norm() > rounding * constraint.origin.norm():
            miss = constraint.violation(constraint.origin).norm()
            raise ValueError(f"Ax = b has no solution: the nearest miss is ‖Ax − b‖ = {miss:.3g}.")
        values = torch.linalg.svdvals(matrix)
        data = torch.cat([matrix.flatten(), sides]).cpu().numpy().tobytes()
        graphs = graphs_of(topology := Topology("complete", 1))
        graphs.extreme_eigenvalues = float(values[rank - 1] ** 2), float(values[0] ** 2)
        graphs.description = f"an affine constraint ({hashlib.sha256(data).hexdigest()[:8]})"
        super().__init__(topology, rank=0, device=given.device, seed=seed)
        self._comm.constraint = constraint

    def __repr__(self) -> str:
        return f"AffineConstraint(A of shape {list(self._comm.constraint.A.shape)})"


def constrain(network: Network, given: AffineConstraint | None) -> Network:
    """Make a new network's `Λx` into `Λx + cAᵀ(Ax − b)`, and its topology tell that spectrum.

    The two commute, so their eigenvalues add. `c` makes the least positive ones equal, which gives
    the sum the least condition number: the two `χ` added up.
    """
    if given is None:
        return network
    if not isinstance(given, AffineConstraint):
        raise ValueError(f"constraint must be an AffineConstraint, but is {given!r:.80}.")
    comm, own, theirs = communicator_of(network), network.topology, graphs_of(given.topology)
    low, high = theirs.extreme_eigenvalues
    weight, top = (own.lambda_min / low, own.lambda_max) if own.size > 1 else (1.0, 0.0)
    graphs = graphs_of(own)
    graphs.extreme_eigenvalues = weight * low, top + weight * high
    graphs.description += f" and {theirs.description}"
    comm.agree({"their constraint": theirs.description})
    A, b, origin = (tensor.to(network.device) for tensor in communicator_of(given).constraint[:3])
    comm.constraint = Constraint(A, b, origin, weight)
    return network


def _tensor(array: Any) -> Tensor:
    """A dense tensor from torch's, SciPy's or numpy's arrays, or in float64 from lists."""
    if isinstance(array, Tensor):
        return array.detach().to_dense()
    return torch.as_tensor(array.toarray() if hasattr(array, "toarray") else np.atleast_1d(array))


def _precision(given: Tensor) -> float:
    return torch.finfo(given.dtype if given.is_floating_point() else torch.float64).eps
