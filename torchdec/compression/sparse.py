"""Sending a few entries as they are."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec._devices import widest
from torchdec.compression import bits
from torchdec.compression.codec import Codec, Sparse
from torchdec.compression.protocol import Generators, check_amount, check_rows, uniform, wire_float


@dataclass(frozen=True)
class _KEntries(Sparse):
    k: int | None = None
    fraction: float | None = None

    def __post_init__(self) -> None:
        check_amount(type(self).__name__, "k", self.k, self.fraction)

    def _codec(self) -> Codec:
        bucketed = self.fraction is not None
        return Codec(self.encode, self._decode_into, bucketed, entries=self._entries)

    def _count(self, n: int) -> int:
        return min(n, self.k or max(1, round((self.fraction or 0) * n)))

    def _places(self, rest: Tensor, n: int) -> tuple[Tensor, float]:
        """The indices that the end of a message stands for, and the factor on their values."""
        raise NotImplementedError

    def _message(self, x: Tensor, indices: Tensor, rest: Tensor) -> Tensor:
        return torch.cat([bits.to_bytes(x.gather(1, indices).to(wire_float(x))), rest], dim=1)

    def _entries(self, message: Tensor, n: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        head = self._count(n) * dtype.itemsize
        indices, factor = self._places(message[:, head:], n)
        return indices, bits.from_bytes(message[:, :head], dtype).mul_(factor)


class TopK(_KEntries):
    """Send the `k` entries of largest size, each as a float and an index of `⌈log₂ n⌉` bits.

    It is biased, with a squared error of at most `(1 − k/n)‖x‖²`.

    Args:
        k: The number of entries.
        fraction: `k / n`, in place of `k`. An optimizer then compresses each bucket on its own.

    Examples:
        >>> x = torch.tensor([[1.0, -3.0, 2.0]])
        >>> TopK(2).decode(TopK(2).encode(x), like=x)
        tensor([[ 0., -3.,  2.]])
    """

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        check_rows(x)
        n = x.shape[1]
        indices = x.abs().topk(self._count(n), dim=1, sorted=False).indices
        return self._message(x, indices, bits.pack(indices, bits.index_bits(n)))

    def _places(self, rest: Tensor, n: int) -> tuple[Tensor, float]:
        return bits.unpack(rest, bits.index_bits(n), self._count(n)), 1.0


class RandK(_KEntries):
    """Send `k` entries, each chosen with probability `k/n`, and multiply them by `n/k`.

    It is unbiased, with the squared error `(n/k − 1)‖x‖²`. The entries are evenly spaced from a
    random start, so a message is `k` floats and that start, and takes no search to make.

    Args:
        k: The number of entries.
        fraction: `k / n`, in place of `k`. An optimizer then compresses each bucket on its own.

    Examples:
        >>> x = torch.ones(1, 8)
        >>> RandK(2).decode(RandK(2).encode(x), like=x).max()
        tensor(4.)
    """

    def encode(self, x: Tensor, generator: Generators = None) -> Tensor:
        check_rows(x)
        n = x.shape[1]
        start = bits.to_bytes((n * uniform(generator, x, 1, widest(x.device))).long())
        return self._message(x, self._places(start, n)[0], start)

    def _places(self, rest: Tensor, n: int) -> tuple[Tensor, float]:
        k = self._count(n)
        start = bits.from_bytes(rest, torch.int64)
        if widest(rest.device) != torch.float64:
            return (torch.arange(0, k * n, n, device=rest.device) + start) // k, n / k
        # Exact below 2⁵³, and many times faster than dividing integers.
        ticks = torch.arange(0, k * n, n, dtype=torch.float64, device=rest.device)
        return ((ticks + start) / k).long(), n / k
