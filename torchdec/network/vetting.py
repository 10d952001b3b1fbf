"""Keeping NaN and malformed messages from spreading."""

import math

from torch import Tensor


class UnsoundError(Exception):
    """A local node was about to send NaN or infinity."""

    def __init__(self, row: int) -> None:
        self.row = row


def is_finite(x: Tensor) -> bool:
    # A sum is many times faster than isfinite(), and only an overflow makes it cry wolf.
    return math.isfinite(x.sum()) or bool(x.isfinite().all())


def unsound_row(x: Tensor) -> int | None:
    """The first row that holds NaN or infinity, if any does."""
    return None if is_finite(x) else int(x.isfinite().flatten(1).all(dim=1).int().argmin())


def blame_values(node: int) -> str:
    return (
        f"rank {node} has NaN or infinity among its values, and has kept them from the other "
        "ranks. Look at its data and its loss, or shorten the steps. With "
        "Cast(torch.float16), values must also stay below 65504."
    )


def blame_message(sender: int, receiver: int, flaw: str) -> str:
    return f"rank {sender} sent rank {receiver} a malformed message: {flaw}"
