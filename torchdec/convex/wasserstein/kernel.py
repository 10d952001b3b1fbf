"""Products with `exp(−cost/reg)`, for a cost that is a sum over the axes of a grid."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Above this, a sum of float64 terms has lost nothing that matters to underflow.
_SAFE = 1e-280
# The logarithmic form works on this many numbers at a time.
_BLOCK = 1 << 21


class Kernel:
    """Has a matrix for each axis, from an input's bins (rows) to the barycenter's (columns).

    A full cost is the case of one axis.
    """

    def __init__(self, costs: Sequence[Tensor], reg: float) -> None:
        self.shape = tuple(len(cost) for cost in costs)
        self._reg = reg
        # A constant in a row changes no plan.
        self._logs = [(cost.amin(dim=1, keepdim=True) - cost) / reg for cost in costs]
        self._plain = [log.exp() for log in self._logs]

    def reply(self, potentials: Tensor, masses: Tensor) -> Tensor:
        """`Σ_j masses_j · softmax((potentials − cost_j)/reg)`, for each row."""
        logs = (potentials - potentials.amax(dim=1, keepdim=True)) / self._reg
        weights = logs.exp()
        sums = self._product(weights, [kernel.T for kernel in self._plain])
        ratios = masses / sums.clamp(min=_SAFE)
        result = weights * self._product(ratios, self._plain)
        for row in ((sums < _SAFE) & (masses > 0)).any(dim=1).nonzero()[:, 0]:
            log_sums = self._log_product(logs[row], [log.T for log in self._logs])
            arrivals = self._log_product(masses[row].log() - log_sums, self._logs)
            result[row] = (logs[row] + arrivals).exp()
        return result

    def rows(self, bins: Tensor) -> Tensor:
        """A full cost's rows for some input bins."""
        return self._logs[0][bins] * -self._reg

    def _product(self, x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
        # Each pass uses up the first axis and appends its result, so all end in their places.
        for matrix in matrices:
            x = x.reshape(len(x), len(matrix), -1).mT @ matrix
        return x.flatten(1)

    def _log_product(self, x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
        for matrix in matrices:
            lines = x.reshape(len(matrix), -1).T.split(math.ceil(_BLOCK / matrix.numel()))
            x = torch.cat([(part[:, :, None] + matrix).logsumexp(dim=1) for part in lines])
        return x.flatten()
