"""Making sure that all ranks were set up alike."""

import hashlib
import json
from collections.abc import Callable
from typing import Any


def agree(
    gather: Callable[[Any], list[Any]], setup: dict[str, str], extra: Any = None
) -> list[Any]:
    """Raise the same error on every rank if their `setup`s differ; else return all their `extra`s.

    `gather` returns every rank's JSON value. Only digests travel, unless they differ.
    """
    digest = hashlib.sha256(json.dumps(setup).encode()).hexdigest()
    digests, extras = zip(*gather([digest, extra]), strict=True)
    if len(set(digests)) == 1:
        return list(extras)
    # The odd one out is named first, even if it is rank 0.
    usual = digests.index(max(digests, key=digests.count))
    odd = next(rank for rank, other in enumerate(digests) if other != digests[usual])
    setups = gather(setup if digest in (digests[usual], digests[odd]) else None)
    ours, theirs = setups[usual], setups[odd]
    key = next(key for key in ours | theirs if ours.get(key) != theirs.get(key))
    raise ValueError(
        f"the ranks differ in {key}: rank {odd} has {theirs.get(key, 'none')}, but rank {usual} "
        f"has {ours.get(key, 'none')}. Give every rank the same."
    )
