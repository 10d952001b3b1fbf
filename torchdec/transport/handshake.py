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
    ours, theirs = setups.get(usual, {}), setups.get(odd, {})
    key = next((key for key in ours | theirs if ours.get(key) != theirs.get(key)), "their set-up")
    raise ValueError(
        f"the ranks differ in {key}: rank {odd} has {theirs.get(key, 'none')}, but rank {usual} "
        f"has {ours.get(key, 'none')}. Give every rank the same."
    )
