"""Proving that a rank knows the job's secret, without sending it."""

import hashlib
import hmac
import json
import os
import secrets
from typing import Any

VARIABLE = "TORCHDEC_SECRET"
CURE = f"Give every rank the same connect(secret=), or the same {VARIABLE}."
# Whoever sees a proof can try guesses against it. Deriving the key makes each guess slow.
_ITERATIONS = 100_000


def challenge() -> str:
    return secrets.token_hex(16)


class Secret:
    """A proof is an HMAC of some values, one of which is the other side's fresh challenge.

    A job without a secret uses an empty key.
    """

    def __init__(self, secret: str | bytes | None) -> None:
        if secret is not None and not (isinstance(secret, str | bytes) and secret):
            raise ValueError(f"the secret, also in {VARIABLE}, must be a string that is not empty.")
        self.given, self._key = secret is not None, b""
        if secret is not None:
            self._key = hashlib.pbkdf2_hmac("sha256", os.fsencode(secret), b"torchdec", _ITERATIONS)

    @staticmethod
    def chosen(argument: str | bytes | None) -> str | bytes | None:
        return os.environ.get(VARIABLE) if argument is None else argument

    def prove(self, *values: Any) -> str:
        return hmac.new(self._key, json.dumps(values).encode(), "sha256").hexdigest()

    def accepts(self, proof: Any, *values: Any) -> bool:
        return hmac.compare_digest(json.dumps(proof), json.dumps(self.prove(*values)))
