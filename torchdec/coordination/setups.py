"""Comparing the words in which the ranks describe their set-ups."""

from collections import Counter


def compare_setups(setups: dict[int, dict[str, str]]) -> None:
    """Raise if they differ. The odd one out is named first, even if it is rank 0."""
    kinds = {rank: frozenset(setup.items()) for rank, setup in setups.items()}
    ((common, _),) = Counter(kinds.values()).most_common(1)
    usual = next(rank for rank, kind in kinds.items() if kind == common)
    for rank, setup in setups.items():
        require_same(setup, f"rank {rank}", setups[usual], f"rank {usual}")


def require_same(odd: dict[str, str], who: str, usual: dict[str, str], others: str) -> None:
    for key in usual | odd:
        if usual.get(key) != odd.get(key):
            raise ValueError(
                f"the ranks differ in {key}: {who} has {odd.get(key, 'none')}, but {others} has "
                f"{usual.get(key, 'none')}. Give every rank the same."
            )
