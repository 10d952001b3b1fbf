"""Making sure that all ranks were set up alike."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable
from typing import Any


def agree(
    gather: Callable[[Any], dict[int, Any]], setup: dict[str, str], extra: Any = None
) -> list[Any]:
    """Raise the same error on every rank if their `setup`s differ; else return all their `extra`s.

    `gather` returns each rank's JSON value. Only digests travel, unless they differ.
    """
    digest = hashlib.sha256(json.dumps(setup).encode()).hexdigest()
    answers = gather([digest, extra])
    digests = {rank: answer[0] for rank, answer in answers.items()}
    (common, _), *rare = Counter(digests.values()).most_common()
    if not rare:
        return [answer[1] for answer in answers.values()]
    # The odd one out is named first, even if it is rank 0.
    usual = next(rank for rank, other in digests.items() if other == common)
    odd = next(rank for rank, other in digests.items() if other != common)
    setups = gather(setup if digest in (common, digests[odd]) else None)
    require_same(setups.get(odd, {}), f"rank {odd}", setups.get(usual, {}), f"rank {usual}")
    raise ValueError(f"rank {odd} was set up unlike rank {usual}. Give every rank the same.")


def require_same(odd: dict[str, str], who: str, usual: dict[str, str], others: str) -> None:
    for key in usual | odd:
        if usual.get(key) != odd.get(key):
            raise ValueError(
                f"the ranks differ in {key}: {who} has {odd.get(key, 'none')}, but {others} has "
                f"{usual.get(key, 'none')}. Give every rank the same."
            )
