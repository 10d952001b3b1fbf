"""A short search for proof that an answer misses its accuracy.

The edge of the ball proves nothing: from inside, a solution that lies on it looks the same as one
beyond it. So the search asks for subgradients outside.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.network import Communicator
from torchdec.prox import Prox

# The most points at which a search asks for the subgradient.
POINTS = 12


@dataclass
class Search:
    """Wolfe's conjugate subgradients, from one point. Vectors are `[k, n]`, with equal rows.

    Attributes:
        subgradient: Of the nodes' mean loss.
        noise: How far that may be off, along any one direction.
        prox: The user's, and not the ball's.
        comm: Leaving its constraint may lower the loss by `lipschitz` times the distance.
    """

    subgradient: Callable[[Tensor], Tensor]
    noise: float
    prox: Prox
    comm: Communicator
    lipschitz: float

    def better_point(self, x: Tensor, eps: float, reach: float, points: int) -> Tensor | None:
        """A point within `reach` of `x` whose loss is lower by more than `eps`, if it finds one.

        By convexity, a subgradient `g` at `p` proves that `f(x) − f(p) ≥ ⟨g, x − p⟩`. Each point
        is far enough along `−d` to gain `2ε` at the slope `‖d‖`. Its `g` either proves half of
        that, or shows a kink, which the shortest vector between `d` and `g` avoids.
        """
        d = self._tangent(self.subgradient(x))
        for _ in range(points - 1):
            slope = float(d[0].norm())
            if not reach * (slope - self.noise) > 2 * eps:
                break
            step = 2 * eps / (slope * (slope - self.noise))
            p = self.prox(x - step * d, step)
            g, move = self.subgradient(p) + (x - p) / step - d, x - p
            doubt = self.noise * move[0].norm()
            doubt += self.lipschitz * (move - self._tangent(move))[0].norm()
            if g[0] @ move[0] - doubt > eps:
                return p
            g = self._tangent(g)
            if not (share := float(d[0] @ (d - g)[0] / (d - g)[0].square().sum())) > 0:
                break
            d = torch.lerp(d, g, min(share, 1.0))
        return None

    def _tangent(self, v: Tensor) -> Tensor:
        """The part of `v` that leaves `Ax` as it is."""
        if not self.comm.constraint.rows:
            return v
        A = self.comm.constraint.A.to(v)
        return v - v @ torch.linalg.pinv(A) @ A
