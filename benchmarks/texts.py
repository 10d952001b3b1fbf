"""The language benchmark's four kinds of text, and its character-level transformer."""

import gzip
import math
import re
import subprocess
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

DOCS = Path("/usr/share/doc")
PACKAGES = "bible-kjv jargon-text python3.11-doc anarchism"
# Characters of each kind. Every twentieth page is held out.
LENGTH, PAGE = 1_000_000, 2000
CONTEXT, ALPHABET, HEADS = 32, 96, 4


def _joined(folder: Path, pattern: str) -> bytes:
    paths = sorted(folder.glob(pattern))
    return b"".join(
        (gzip.decompress if p.suffix == ".gz" else bytes)(p.read_bytes()) for p in paths
    )


@cache
def corpus() -> tuple[Tensor, Tensor]:
    """The training and the held-out part, each as `[kinds, characters]`."""
    try:
        texts = [
            subprocess.run(["bible", "gen1:1-rev22:21"], capture_output=True, check=True).stdout,
            _joined(DOCS / "jargon-text", "jargon.txt.gz"),
            _joined(DOCS / "python3.11/html/_sources/library", "*.txt"),
            _joined(DOCS / "anarchism/markdown", "*.md*"),
        ]
    except FileNotFoundError:
        texts = [b""]
    texts = [re.sub(rb"[^!-~]+", b" ", text)[:LENGTH] for text in texts]
    if min(map(len, texts)) < LENGTH:
        raise SystemExit(f"the texts are missing. Install Debian's packages {PACKAGES}.")
    codes = torch.frombuffer(bytearray(b"".join(texts)), dtype=torch.uint8).long() - ord(" ")
    pages = codes.view(len(texts), -1, 20, PAGE)
    return pages[:, :, 1:].flatten(1), pages[:, :, 0].flatten(1)


def batches(nodes: int, rows: int, by_kind: bool, generator: torch.Generator) -> Tensor:
    """`[nodes, rows, CONTEXT + 1]` characters: of any kind, or of one kind for each node."""
    train = corpus()[0]
    kinds = torch.randint(len(train), (nodes, rows), generator=generator)
    starts = torch.randint(train.shape[1] - CONTEXT, (nodes, rows), generator=generator)
    if by_kind:
        kinds = (torch.arange(nodes) % len(train))[:, None].expand(nodes, rows)
    return train.unfold(1, CONTEXT + 1, 1)[kinds, starts]


def loss_of(model: nn.Module, text: Tensor) -> Tensor:
    logits = model(text[..., :-1])
    return nn.functional.cross_entropy(logits.flatten(0, -2), text[..., 1:].flatten())


@torch.no_grad()
def held_out_loss(model: nn.Module, stride: int = 4 * CONTEXT) -> float:
    rows = corpus()[1].unfold(1, CONTEXT + 1, stride).flatten(0, 1)
    return sum(loss_of(model, part).item() * len(part) for part in rows.split(64)) / len(rows)


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.attend = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.project = nn.Linear(width, width)
        self.feed = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.ReLU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.attend(x).unflatten(-1, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        future = torch.full((CONTEXT, CONTEXT), -math.inf).triu(1)
        weights = (q / math.sqrt(q.shape[-1]) @ k.mT + future).softmax(dim=-1)
        x = x + self.project((weights @ v).transpose(1, 2).flatten(2))
        return x + self.feed(x)


class Transformer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.embed = nn.Embedding(ALPHABET, width)
        self.positions = nn.Parameter(0.1 * torch.randn(CONTEXT, width))
        self.blocks = nn.Sequential(Block(width), Block(width))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, ALPHABET))
        nn.init.normal_(self.embed.weight, std=0.1)

    def forward(self, text: Tensor) -> Tensor:
        return self.head(self.blocks(self.embed(text) + self.positions))
