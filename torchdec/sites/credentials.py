"""How sites prove themselves: by certificates, which a secret can stand in for."""

import hashlib
import os
import re
import secrets
import ssl
import tempfile
from collections.abc import Iterable
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_SHORTEST_SECRET = 32
_FILES = _AUTHORITY, _CERTIFICATE, _KEY = "ca.pem", "cert.pem", "key.pem"
_NAME = re.compile(r"node-(0|[1-9]\d{0,5})\.torchdec")
_PEM = serialization.Encoding.PEM
# OpenSSL's X509_V_ERR_CERT_NOT_YET_VALID and X509_V_ERR_CERT_HAS_EXPIRED.
_OUT_OF_DATE = 9, 10


class Credentials:
    """TLS 1.3 for either end of a connection. Each end demands a certificate of the authority.

    Attributes:
        contexts: That of the end that dials, and that of the end that accepts.
    """

    def __init__(self, node: int, secret: str | bytes | None, folder: Path | None) -> None:
        self._by_secret = folder is None
        if folder is not None:
            self.contexts = _from_folder(node, folder)
        elif secret is not None and len(secret) >= _SHORTEST_SECRET:
            self.contexts = _from_secret(node, os.fsencode(secret))
        else:
            has = "has neither" if secret is None else f"its secret has only {len(secret)}"
            raise ValueError(
                f"a job with a hub needs certificates=, or a secret of at least {_SHORTEST_SECRET} "
                f"characters, but {has}. Anyone who reaches the port can test guesses. Give all "
                "sites the output of `openssl rand -hex 32` in TORCHDEC_SECRET."
            )

    def explain(self, error: ssl.SSLError) -> str:
        """Why a handshake has failed, in words that follow the other end's name."""
        reason = (getattr(error, "reason", None) or str(error)).lower().replace("_", " ")
        if isinstance(error, ssl.SSLCertVerificationError):
            reason = error.verify_message
            if error.verify_code in _OUT_OF_DATE:
                return f"has a certificate that is out of date, by this host's clock: {reason}"
            if not self._by_secret:
                return f"has a certificate that this job's {_AUTHORITY} does not admit: {reason}"
        elif not re.search("alert.*(certificate|unknown ca|decrypt error)", reason):
            return f"does not speak torchdec's TLS: {reason}"
        elif not self._by_secret:
            return f"has refused this node's certificate: {reason}"
        return "has another secret, or is not of this job. Give all sites one TORCHDEC_SECRET"


def node_in(names: Iterable[str]) -> int | None:
    """The number in a certificate's DNS names. An authority's other certificates have none."""
    numbers = {int(match[1]) for match in map(_NAME.fullmatch, names) if match}
    return numbers.pop() if len(numbers) == 1 else None


def dns_names(certificate: x509.Certificate) -> list[str]:
    values = (extension.value for extension in certificate.extensions)
    lists = (value for value in values if isinstance(value, x509.SubjectAlternativeName))
    return [name for each in lists for name in each.get_values_for_type(x509.DNSName)]


def _from_folder(node: int, folder: Path) -> list[ssl.SSLContext]:
    if missing := [name for name in _FILES if not (folder / name).is_file()]:
        raise ValueError(f"certificates= needs {', '.join(_FILES)}, but {folder} lacks {missing}.")
    try:
        contexts = _contexts(folder, b"")
        own = x509.load_pem_x509_certificate((path := folder / _CERTIFICATE).read_bytes())
    except (OSError, ValueError) as error:
        raise ValueError(
            f"the files in {folder} cannot be used: {error}. They must be in PEM, and {_KEY} must "
            f"be the key of {_CERTIFICATE}, without a password."
        ) from None
    if node_in(names := dns_names(own)) != node:
        raise ValueError(
            f"{path} is for {names or 'no DNS name'}, but this is node {node}. Its subjectAltName "
            f"must have DNS:node-{node}.torchdec, and no other node."
        )
    first, last = own.not_valid_before_utc, own.not_valid_after_utc
    if not first <= (now := datetime.now(timezone.utc)) <= last:
        state = f"expired on {last:%F %R}" if now > last else f"is not valid before {first:%F %R}"
        raise ValueError(f"the certificate {path} {state} UTC. Renew it, or set this host's clock.")
    return contexts


def _from_secret(node: int, secret: bytes) -> list[ssl.SSLContext]:
    """The secret gives an authority's key, with which each node issues its own certificate.

    Any caller sees the hub's certificate, and can test guesses against it. scrypt makes each slow.
    """
    seed = hashlib.scrypt(secret, salt=b"torchdec hub", n=2**15, r=8, p=1, maxmem=2**26, dklen=32)
    signer, key = Ed25519PrivateKey.from_private_bytes(seed), Ed25519PrivateKey.generate()
    name, password = f"node-{node}.torchdec", secrets.token_hex(32).encode()

    def issue(subject: str, holder: Ed25519PrivateKey, extension: Any) -> bytes:
        """It is valid for good, so that the sites' clocks do not matter."""
        names = [x509.Name.from_rfc4514_string(f"CN={each}") for each in ("torchdec", subject)]
        builder = x509.CertificateBuilder().issuer_name(names[0]).subject_name(names[1])
        builder = builder.public_key(holder.public_key()).serial_number(x509.random_serial_number())
        builder = builder.not_valid_before(datetime.min.replace(year=1970))
        builder = builder.not_valid_after(datetime.max).add_extension(extension, critical=True)
        return builder.sign(signer, None).public_bytes(_PEM)

    # `ssl` loads a key only from a file, so that is encrypted with a password that is never kept.
    encryption = serialization.BestAvailableEncryption(password)
    files = {
        _AUTHORITY: issue("torchdec", signer, x509.BasicConstraints(ca=True, path_length=0)),
        _CERTIFICATE: issue(name, key, x509.SubjectAlternativeName([x509.DNSName(name)])),
        _KEY: key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, encryption),
    }
    with tempfile.TemporaryDirectory() as folder:
        for file, content in files.items():
            Path(folder, file).write_bytes(content)
        return _contexts(Path(folder), password)


def _contexts(folder: Path, password: bytes) -> list[ssl.SSLContext]:
    contexts = [ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)]
    for context in contexts:
        # A node is known by the number in its certificate, whatever address it has.
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.load_verify_locations(folder / _AUTHORITY)
        context.load_cert_chain(folder / _CERTIFICATE, folder / _KEY, password)
    contexts[1].num_tickets = 0  # A resumed session would skip the certificates.
    return contexts
