"""Texts that a site signs with its certificate, for the sites that hear them through others."""

from contextlib import suppress
from datetime import datetime, timezone
from itertools import pairwise
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.hashes import SHA256

from torchdec.sites.credentials import dns_names, node_in

_FLAWS = InvalidSignature, UnsupportedAlgorithm, ValueError, TypeError, x509.ExtensionNotFound


class Signatures:
    """A proof is the signer's chain of certificates, and the signature."""

    def __init__(self, folder: Path) -> None:
        self._authorities = x509.load_pem_x509_certificates((folder / "ca.pem").read_bytes())
        chain = x509.load_pem_x509_certificates((folder / "cert.pem").read_bytes())
        # The file itself may hold the key too.
        self._chain = b"".join(each.public_bytes(serialization.Encoding.PEM) for each in chain)
        self._key: Any = serialization.load_pem_private_key((folder / "key.pem").read_bytes(), None)

    def sign(self, text: bytes) -> list[str]:
        return [self._chain.decode(), self._key.sign(text, *_scheme(self._key.public_key())).hex()]

    def is_signed(self, text: bytes, node: int, proof: list[str]) -> bool:
        with suppress(*_FLAWS):
            pem, signature = proof
            chain = x509.load_pem_x509_certificates(pem.encode())
            key: Any = chain[0].public_key()
            key.verify(bytes.fromhex(signature), text, *_scheme(key))
            trusted = any(_is_chain([*chain, authority]) for authority in self._authorities)
            return trusted and node_in(dns_names(chain[0])) == node
        return False


def _is_chain(chain: list[x509.Certificate]) -> bool:
    """Whether each is in date and issued by the next, and all in between are authorities."""
    with suppress(*_FLAWS):
        for certificate, issuer in pairwise(chain):
            certificate.verify_directly_issued_by(issuer)
        now, between = datetime.now(timezone.utc), chain[1:-1]
        limits = (
            each.extensions.get_extension_for_class(x509.BasicConstraints) for each in between
        )
        in_date = all(c.not_valid_before_utc <= now <= c.not_valid_after_utc for c in chain)
        return in_date and all(limit.value.ca for limit in limits)
    return False


def _scheme(key: Any) -> tuple[Any, ...]:
    """Edwards keys have only one."""
    if isinstance(key, rsa.RSAPublicKey):
        return padding.PSS(padding.MGF1(SHA256()), padding.PSS.DIGEST_LENGTH), SHA256()
    return (ec.ECDSA(SHA256()),) if isinstance(key, ec.EllipticCurvePublicKey) else ()
