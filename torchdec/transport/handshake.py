"""Making sure that all ranks were set up alike."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeAlias

from torchdec.transport.shapes import fits, unexpected

# Takes this rank's JSON value and the shape of all, and returns each rank's.
Gather: TypeAlias = Callable[[Any, Any], dict[int, Any]]


def agree(gather: Gather, setup: dict[str, str], extra: Any, shape: Any) -> list[Any]:
    """Raise the same error on every rank if their `setup`s differ; else return all their `extra`s.

    Those must fit `shape`. Of the set-ups only digests travel, unless they differ.
    """
    digest = hashlib.sha256(json.dumps(setup).encode()).hexdigest()
    answers = gather([digest, extra], tuple[str, Any])
    digests = {rank: answer[0] for rank, answer in answers.items()}
    (common, _), *rare = Counter(digests.values()).most_common()
    if not rare:
        for rank, (_, theirs) in answers.items():
            if not fits(theirs, shape):
                raise RuntimeError(f"rank {rank} sent a malformed handshake: {unexpected(theirs)}")
        return [answer[1] for answer in answers.values()]
    # The odd one out is named first, even if it is rank 0.
    usual = next(rank for rank, other in digests.items() if other == common)
    odd = next(rank for rank, other in digests.items() if other != common)
    setups = gather(setup if digest in (common, digests[odd]) else {}, dict[str, str])
    require_same(setups.get(odd, {}), f"rank {odd}", setups.get(usual, {}), f"rank {usual}")
    raise ValueError(f"rank {odd} was set up unlike rank {usual}. Give every rank the same.")


def require_same(odd: dict[str, str], who: str, usual: dict[str, str], others: str) -> None:
    for key in usual | odd:
        if usual.get(key) != odd.get(key):
            raise ValueError(
                f"the ranks differ in {key}: {who} has {odd.get(key, 'none')}, but {others} has "
                f"{usual.get(key, 'none')}. Give every rank the same."
            )
