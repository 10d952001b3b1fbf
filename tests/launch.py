"""Sites on real processes, each a job of its own, and what may stand between them."""

import asyncio
import os
import socket
import threading
from contextlib import suppress
from datetime import datetime, timedelta, timezone

import ranks
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from torchdec.sites.credentials import Credentials
from torchdec.sites.streams import Tcp, Tls, start

SECRET = "0123456789abcdef" * 2


def _as_site(index, places, ports, variables, function, args):
    node, rank, size = places[index]
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), MASTER_PORT=str(ports[node]))
    os.environ.update(WORLD_SIZE=str(size), LOCAL_WORLD_SIZE=str(size))
    own = {"HUB": f"127.0.0.1:{ports[-1]}", "NODE": node, "NODES": len(ports) - 1, "SECRET": SECRET}
    own |= variables.get("all", {}) | variables.get(node, {})
    os.environ.update(
        {f"TORCHDEC_{name}": str(value) for name, value in own.items() if value != ""}
    )
    return function(node, rank, *args)


def _launch(launcher, sizes, function, args, variables=None, port=None, **options):
    """`sizes` has each site's ranks. `variables` has the `TORCHDEC_…` of a node, or of "all"."""
    places = [(node, rank, size) for node, size in enumerate(sizes) for rank in range(size)]
    ports = [*(ranks.free_port() for _ in sizes), port or ranks.free_port()]
    return launcher(
        len(places), _as_site, places, ports, variables or {}, function, args, **options
    )


def run(sizes, function, *args, **options):
    """Each process's `function(node, rank, *args)`, site after site."""
    return _launch(ranks.run, sizes, function, args, **options)


def outcomes(sizes, function, *args, **options):
    return _launch(ranks.outcomes, sizes, function, args, **options)


def tls_pairs(count):
    """Both ends' streams, for so many connections."""
    credentials = [Credentials(node, SECRET, None) for node in range(2)]

    async def end(sock, node):
        tcp = Tcp(*await asyncio.open_connection(sock=sock))
        return await Tls(tcp, credentials[node], accepting=bool(node)).handshake()

    async def pair():
        return await asyncio.gather(*map(end, socket.socketpair(), range(2)))

    return list(zip(*(start(pair()).result(10) for _ in range(count)), strict=True))


class Middlebox:
    """Passes connections on to a port of loopback, and keeps a copy of their bytes.

    As an HTTP proxy, it first answers a `CONNECT`, whatever host that names.
    """

    def __init__(self, target, http=False):
        self._server, self._target, self._http = (
            socket.create_server(("127.0.0.1", 0)),
            target,
            http,
        )
        self.port, self.seen, self.requests = self._server.getsockname()[1], bytearray(), []
        self._open = []
        threading.Thread(target=self._accept, daemon=True).start()

    def drop(self):
        sockets, self._open = self._open, []
        for each in sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._open.append(self._server)
        self.drop()
        self._server.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                caller = self._server.accept()[0]
                try:
                    hub = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    caller.close()
                    continue
                if self._http:
                    self.requests.append(caller.recv(4096).decode())
                    caller.sendall(b"HTTP/1.1 200 Connection established\r\n\r\n")
                self._open += [caller, hub]
                for ends in ((caller, hub), (hub, caller)):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, target):
        with source, suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                self.seen += data
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)


class Authority:
    def __init__(self):
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._own = self._sign("authority", self._key, x509.BasicConstraints(True, None), 1)

    def issue(self, folder, name, days=1):
        """Fill a folder for `certificates=`."""
        key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
        names = x509.SubjectAlternativeName([x509.DNSName(name)])
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        folder.mkdir()
        (folder / "ca.pem").write_bytes(self._own)
        (folder / "cert.pem").write_bytes(self._sign(name, key, names, days))
        (folder / "key.pem").write_bytes(key.private_bytes(pem, *plain))
        return folder

    def _sign(self, name, key, extension, days):
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={n}") for n in ("authority", name))
        times = (datetime.now(timezone.utc) + timedelta(each) for each in (-9, days))
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(issuer, subject, key.public_key(), serial, *times)
        signed = builder.add_extension(extension, critical=False).sign(self._key, hashes.SHA256())
        return signed.public_bytes(serialization.Encoding.PEM)
