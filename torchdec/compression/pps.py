"""Probability-proportional-to-size quantization."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchdec._devices import widest
from torchdec.compression import bits
from torchdec.compression.codec import Codec, Sparse
from torchdec.compression.protocol import Generators, check_amount, check_rows, uniform, wire_float
from torchdec.compression.sampling import sample, sorted_uniform


@dataclass(frozen=True)
class PPS(Sparse):
    """Send a few indices, each drawn with a probability proportional to its entry's size.

    With `M` draws `k_i` from the positive part `G₊`, and `M` draws `l_i` from the negative part:

        PPS(G) = ‖G₊‖₁/M · Σ e(k_i) − ‖G₋‖₁/M · Σ e(l_i)

    It is unbiased, with the squared error `(‖G₊‖₁² + ‖G₋‖₁² − ‖G‖₂²) / M`. A message holds the
    two norms and `2M` indices of `⌈log₂ n⌉` bits each.

    Args:
        samples: `M`, the draws for each sign.
        fraction: `2M / n`, in place of `samples`. An optimizer then compresses each bucket of a
            large model on its own, which overlaps with sending and shortens the indices.
        simplex: For rows that are points of the probability simplex. A message is then `M`
            indices alone, and the squared error is `(1 − ‖G‖₂²) / M`.

    Examples:
        >>> x = torch.tensor([[0.0, 2.0, 0.0, -1.0]])
        >>> pps = PPS(samples=4)
        >>> message = pps.encode(x, torch.Generator().manual_seed(0))
        >>> message.shape, message.dtype
        (torch.Size([1, 10]), torch.uint8)
        >>> pps.decode(message, like=x)
        tensor([[ 0.,  2.,  0., -1.]])

    Reference:
        Pasechnyuk, Dvurechensky, Uribe, Gasnikov: Decentralised Convex Optimisation with
        Probability-Proportional-to-Size Quantization, section 2.
    """

    samples: int | None = None
    fraction: float | None = None
    simplex: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_amount("PPS", "samples", self.samples, self.fraction)

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        check_rows(x)
        k, n = x.shape
        if self.simplex:
            _check_simplex(x)
        x, signs = x.detach().to(wire_float(x)), 1 if self.simplex else 2
        draws = uniform(generator, x, signs * (self._draws(n) + 1), widest(x.device))
        norms, indices = sample(x, sorted_uniform(draws.view(k, signs, -1)))
        packed = bits.pack(indices.flatten(1), bits.index_bits(n))
        return packed if self.simplex else torch.cat([bits.to_bytes(norms.to(x.dtype)), packed], 1)

    def _codec(self) -> Codec:
        bucketed = self.fraction is not None and not self.simplex
        return Codec(self.encode, self._decode_into, bucketed, entries=self._entries, repeats=True)

    def _draws(self, n: int) -> int:
        """`M` for rows of length `n`."""
        if self.fraction is not None:
            return max(1, round(self.fraction * n / 2))
        return int(self.samples or 0)

    def _entries(self, message: Tensor, n: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        draws = self._draws(n)
        if self.simplex:
            signed_norms = message.new_ones(len(message), 1, dtype=dtype)
        else:
            signed_norms = bits.from_bytes(message[:, : 2 * dtype.itemsize], dtype)
            signed_norms[:, 1].neg_()
            message = message[:, 2 * dtype.itemsize :]
        indices = bits.unpack(message, bits.index_bits(n), signed_norms.shape[1] * draws)
        return indices, (signed_norms / draws)[:, :, None].expand(-1, -1, draws).flatten(1)


def _check_simplex(x: Tensor) -> None:
    sums = x.sum(dim=1, dtype=widest(x.device))
    tolerance = max(1e-4, torch.finfo(x.dtype).eps)
    if not (x.min() >= 0 and (sums - 1).abs().max() <= tolerance):
        raise ValueError(
            "PPS(simplex=True) takes rows that are non-negative and sum to 1, but the smallest "
            f"entry is {x.min():g} and the sums run from {sums.min():g} to {sums.max():g}. "
            "Normalise them, or leave simplex= out."
        )
