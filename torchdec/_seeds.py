"""Seeds that depend on a few values and nothing else, so that runs repeat and resume."""

import hashlib


def derive(*parts: int | str | None) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=7).digest(), "little")
