"""Pairwise masks that cancel in the sum over all nodes, after Bonawitz et al. (2017).

Each two contributors agree on a key by X25519, and expand it with AES in counter mode. One adds
that stream to its fixed-point numbers and the other subtracts it, modulo the size of a word. The
keys are new for each sum, come from the operating system, and are never saved.
"""

import json
import math
import secrets
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from torch import Tensor

_FEWEST = 3
# Tensors of up to so many numbers, and those in float64, travel in words of 64 bits.
_SMALL = 1 << 16
# By a word's bytes: a node tells the magnitude of its numbers only to within so many bits.
_VAGUENESS = {4: 2, 8: 16}
# Below this power of two, a tensor counts as zero.
_LEAST_EXPONENT, _BLOCK_BYTES = -900, 1 << 19


class Signer(Protocol):
    """Ties a text to a node, so that a relay cannot swap it."""

    def sign(self, text: bytes) -> list[str]: ...
    def is_signed(self, text: bytes, node: int, proof: list[str]) -> bool: ...


class Offer(NamedTuple):
    """What a node tells all before a sum.

    Attributes:
        key: Its public key.
        exponents: For each tensor, that of a power of two above all of its numbers.
    """

    key: str
    weight: float
    exponents: list[int]
    proof: list[str]

    @property
    def text(self) -> bytes:
        return json.dumps(["torchdec masks", self.key, self.weight]).encode()


class Masks:
    """One node's part in one sum, of its `weight` times its tensors. Integers are summed exactly.

    Attributes:
        seed: That of a mask of the node's own. Where a sum may have to be taken again without a
            node, it keeps the first one unreadable, until all have that whole.
    """

    def __init__(
        self, node: int, tensors: Sequence[Tensor], weight: float, signer: Signer | None
    ) -> None:
        self._node, self._tensors, self._signer = node, tensors, signer
        self._key, self.seed = X25519PrivateKey.generate(), secrets.token_hex(32)
        public = self._key.public_key().public_bytes_raw().hex()
        offer = Offer(public, float(weight), [_exponent(x, weight) for x in tensors], [])
        self.offer = offer._replace(proof=signer.sign(offer.text) if signer else [])

    def check_movers(self) -> None:
        """Of a mean of updates. A node that has none, as after its last step, hides no one."""
        if movers := [n for n, o in self._offers.items() if o.exponents[0] > _LEAST_EXPONENT]:
            check_contributors(movers)

    def hide(
        self, offers: dict[int, Offer], twice: bool, fail: Callable[[str], Exception]
    ) -> list[Tensor]:
        """This node's words, on the CPU. With `twice`, they are also under its own mask."""
        self._offers = offers = {node: offer for node, offer in offers.items() if offer.weight > 0}
        check_contributors(sorted(offers))
        keys = {n: self._key_with(n, o, fail) for n, o in offers.items() if n != self._node}
        words = [self._words(x, index) for index, x in enumerate(self._tensors)]
        if self._node in offers:
            streams = [(key, 1 if self._node < node else -1) for node, key in keys.items()]
            _add_streams(words, streams + [(bytes.fromhex(self.seed), 1)] * twice)
        return words

    def reveal(self, totals: list[Tensor], seeds: dict[int, str], mean: bool) -> None:
        """Overwrite the tensors with the sum of all nodes' words, less their own masks."""
        _add_streams(totals, [(bytes.fromhex(seeds[n]), -1) for n in self._offers if n in seeds])
        weight = sum(offer.weight for offer in self._offers.values()) if mean else 1
        for index, (x, total) in enumerate(zip(self._tensors, totals, strict=True)):
            for own, part in _blocks(x.view(-1), total):
                if x.is_floating_point():
                    values = part.double().mul_(self._unit(index) / weight).to(x.dtype).to(x.device)
                    own.copy_(values.where(own.isfinite(), own))
                else:
                    own.copy_(part)

    def _key_with(self, node: int, offer: Offer, fail: Callable[[str], Exception]) -> bytes:
        if self._signer and not self._signer.is_signed(offer.text, node, offer.proof):
            raise fail(f"the key for node {node}'s masks is not signed with its certificate.")
        try:
            common = self._key.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(offer.key)))
        except ValueError:
            raise fail(f"the key for node {node}'s masks is malformed.") from None
        both = "".join(sorted([offer.key, self.offer.key])).encode()
        return HKDF(SHA256(), 32, None, b"torchdec masks" + both).derive(common)

    def _unit(self, index: int) -> float:
        """What the last bit of a word is worth, so that no sum can overflow."""
        bound = sum(
            math.ldexp(each.weight, each.exponents[index]) for each in self._offers.values()
        )
        return math.ldexp(1, math.frexp(bound)[1] + 2 - 8 * _word(self._tensors[index]).itemsize)

    def _words(self, x: Tensor, index: int) -> Tensor:
        words = torch.zeros(x.numel(), dtype=_word(x), device="cpu")
        for part, out in _blocks(x.view(-1), words) if self.offer.weight else ():
            if x.is_floating_point():
                part = part.cpu().to(torch.float64, copy=True).nan_to_num_(0, 0, 0)
                part = part.mul_(self.offer.weight / self._unit(index)).round_()
            out.copy_(part)
        return words


def check_contributors(nodes: list[int]) -> None:
    if len(nodes) < _FEWEST:
        raise ValueError(
            f"a masked sum needs at least {_FEWEST} nodes that contribute, but has only {nodes}. "
            "Of two, each could subtract its own part, and read the other's."
        )


def _word(x: Tensor) -> torch.dtype:
    narrow = x.is_floating_point() and x.itemsize <= 4 and x.numel() > _SMALL
    return torch.int32 if narrow else torch.int64


def _exponent(x: Tensor, weight: float) -> int:
    if not (x.is_floating_point() and x.numel() and weight):
        return 0
    parts = x.view(-1).split(_BLOCK_BYTES)
    largest = max(float(part.abs().nan_to_num_(0, 0, 0).max()) for part in parts)
    step = _VAGUENESS[_word(x).itemsize]
    exponent = -(-math.frexp(largest)[1] // step) * step if largest else _LEAST_EXPONENT
    if exponent + math.frexp(weight)[1] > -_LEAST_EXPONENT:
        raise OverflowError(f"{largest:g} is too large for a masked sum.")
    return max(exponent, _LEAST_EXPONENT)


def _blocks(x: Tensor, words: Tensor) -> "zip[tuple[Tensor, Tensor]]":
    length = _BLOCK_BYTES // words.itemsize
    return zip(x.split(length), words.split(length), strict=True)


def _add_streams(words: list[Tensor], streams: list[tuple[bytes, int]]) -> None:
    """Each is a key and a sign. A block stays in cache while it gets them all."""
    ciphers = [Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor() for key, _ in streams]
    zeros, room = memoryview(bytes(_BLOCK_BYTES)), bytearray(_BLOCK_BYTES + 16)
    for flat in words:
        stream = torch.frombuffer(room, dtype=flat.dtype)
        for block in flat.split(_BLOCK_BYTES // flat.itemsize):
            for cipher, (_, sign) in zip(ciphers, streams, strict=True):
                cipher.update_into(zeros[: block.nbytes], room)
                block.add_(stream[: len(block)], alpha=sign)
