"""Dialling a listening node, through an HTTP proxy if the environment names one."""

import asyncio
import base64
import errno
import socket
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies_environment, proxy_bypass

from torchdec.sites.arguments import Address
from torchdec.sites.credentials import Credentials
from torchdec.sites.frames import PIECE
from torchdec.sites.streams import ANSWER, Tcp, Tls, within

# Seconds for TCP to connect. That allows for two lost packets.
_CONNECTING = 4.0


class UnknownName(ConnectionError):
    """Its words follow the name."""


async def call(address: Address, credentials: Credentials) -> Tls:
    """An error's words follow the address."""
    tcp = Tcp(*await _open(address))
    try:
        return await within(ANSWER, Tls(tcp, credentials, accepting=False).handshake())
    except BaseException:
        tcp.close()
        raise


async def _open(address: Address) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    proxy = getproxies_environment().get("https")
    if not proxy or address.is_loopback or proxy_bypass(str(address)):
        return await _connect(address)
    try:
        parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        place = Address(parts.hostname or "", parts.port or 80)
    except ValueError as error:
        raise ConnectionError(f"cannot be reached, since HTTPS_PROXY is no URL: {error}") from None
    via = f"cannot be reached through HTTPS_PROXY, since {parts.hostname}"
    lines = [f"CONNECT {address} HTTP/1.1", f"Host: {address}"]
    if parts.username:
        login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        lines.append(f"Proxy-Authorization: Basic {base64.b64encode(login.encode()).decode()}")
    try:
        reader, writer = await _connect(place)
    except OSError as error:
        raise ConnectionError(f"{via} {error}") from None
    try:
        writer.write("\r\n".join([*lines, "", ""]).encode())
        status = (await within(ANSWER, reader.readuntil(b"\r\n\r\n"))).splitlines()[0]
    except (OSError, EOFError, asyncio.LimitOverrunError):
        status = b"nothing"
    if status.split()[1:2] != [b"200"]:
        writer.close()
        raise ConnectionError(
            f"{via} answers {status[:80].decode(errors='replace')!r}. Many proxies allow only port "
            "443. To go round the proxy, list the host in NO_PROXY"
        )
    return reader, writer


async def _connect(address: Address) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    try:
        opening = asyncio.open_connection(*address, limit=PIECE, happy_eyeballs_delay=0.25)
        return await within(_CONNECTING, opening)
    except socket.gaierror as error:
        raise UnknownName(f"is no name that this host can resolve: {error.strerror}") from None
    except TimeoutError:
        cause = "does not answer: a firewall drops the packets, or that host is down"
    except (OSError, ValueError, RuntimeError) as error:  # The last comes while Python exits.
        cause = f"cannot be reached: {error}"
        # With several addresses, asyncio keeps only the words of their errors.
        if f"[Errno {errno.ECONNREFUSED}]" in str(error):
            cause = "has refused the connection: the port is closed, as no node listens there yet"
    raise ConnectionError(cause)
