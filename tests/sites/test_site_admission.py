"""Who gets into a job of sites, what the others are told, and what an onlooker sees."""

import os
import re
import shlex
import shutil
import subprocess
import time

import launch
import pytest
import ranks
import torch

import torchdec
from torchdec.sites import credentials, entry, listener
from torchdec.sites.arguments import Address, site_arguments

HUB = {"hub": "127.0.0.1:1", "node": 1, "nodes": 2, "secret": launch.SECRET}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"secret": None}, "needs certificates=, or a secret .* has neither"),
        ({"secret": "x" * 31}, "at least 32 characters, but its secret has only 31"),
        ({"node": 2}, "node 2 is beyond nodes=2"),
        ({"node": None}, "needs node= or TORCHDEC_NODE"),
        ({"nodes": "two"}, "TORCHDEC_NODES must be a whole number"),
        ({"hub": None}, "node= or TORCHDEC_NODE is for a job of sites"),
        ({"certificates": "nowhere"}, "nowhere lacks"),
        ({"listen": "a:b"}, "TORCHDEC_LISTEN must be a host and a port"),
        *(({"hub": hub}, "must be a host and a port") for hub in ("a", ":1", "a:0", "http://a:1")),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        torchdec.connect(**HUB | changes)


def test_addresses_may_be_several_or_of_ipv6():
    found = site_arguments(hub="[::1]:4, b:5", node="1", nodes=3, listen=6, certificates=None)
    assert (found.hubs, found.listen) == ([Address("::1", 4), Address("b", 5)], Address("", 6))


def test_a_site_checks_its_own_certificate(tmp_path):
    authority = launch.Authority()
    for name, days, message in [
        ("node-1.torchdec", -1, "cert.pem expired on 20"),
        ("node-0.torchdec", 1, r"is for \['node-0.torchdec'\], but this is node 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            torchdec.connect(**HUB, certificates=authority.issue(tmp_path / name, name, days))


def test_a_closed_port_is_explained_at_once_and_tried_until_the_timeout(caplog, monkeypatch):
    monkeypatch.setattr(entry, "_EXPLAIN", 0.3)
    with pytest.raises(RuntimeError, match=r"hub at 127.0.0.1:\d+ .* the port is closed"):
        torchdec.connect(**HUB | {"hub": f"127.0.0.1:{ranks.free_port()}"}, timeout=0.8)
    assert "the port is closed" in caplog.text


def test_a_wrong_name_is_an_error_at_once(monkeypatch):
    def unknown(*_, **__):
        raise listener.socket.gaierror(-2, "Name or service not known")

    monkeypatch.setattr(listener.socket, "getaddrinfo", unknown)
    monkeypatch.delenv("HTTPS_PROXY", raising=False), monkeypatch.delenv("https_proxy", False)
    with pytest.raises(ValueError, match=r"hub.invalid:1 is no name that this host can resolve"):
        torchdec.connect(**HUB | {"hub": "hub.invalid:1"})


def steps(network):
    x = torch.full((1, 1000), 1234.5678 + network.nodes[0], requires_grad=True)
    optimizer = torchdec.DecentralizedSTM([x], 0.1, network=network)
    for _ in range(3):
        optimizer.step()
    return x[0, 0].item()


def strangers_first(node, rank, folder, prepare):
    """Site 1 tries once as each kind of stranger, and the job then starts all the same."""
    if node == 0:
        import logging.handlers

        logging.getLogger("torchdec").addHandler(log := logging.handlers.BufferingHandler(99))
        steps(torchdec.connect(timeout=30))
        return "\n".join(record.getMessage() for record in log.buffer)
    messages = []
    for arguments in prepare(folder):
        entry._numbers = entry.itertools.count()
        with pytest.raises(ValueError, match="the hub at 127") as refusal:
            torchdec.connect(**arguments, timeout=10)
        messages.append(str(refusal.value))
    entry._numbers = entry.itertools.count()
    steps(torchdec.connect())
    return messages


def by_secret(folder):
    yield {"secret": "another" * 5}
    yield {"node": 4, "nodes": 5}
    yield {"seed": 3}
    entry.PROTOCOL += 1
    yield {}
    entry.PROTOCOL -= 1
    yield {"node": 0, "listen": f"127.0.0.1:{ranks.free_port()}"}


@pytest.mark.processes
def test_a_stranger_is_told_why_and_disturbs_no_one(tmp_path):
    log, messages = launch.run([1, 1], strangers_first, tmp_path, by_secret)
    causes = ["another secret", "beyond the job's nodes=2", "seed", "version", "two sites have"]
    for message, cause in zip(messages, causes, strict=True):
        assert cause in message
    assert len(re.findall("refused .* from 127.0.0.1", log)) == len(causes)


def by_certificate(folder):
    """These sites skip their own checks."""

    class Always(credentials.datetime):
        now = classmethod(lambda cls, zone: real.now(zone) - launch.timedelta(5))

    real, credentials.datetime = credentials.datetime, Always
    yield {"certificates": folder / "expired"}
    credentials.node_in = lambda names: 1
    yield {"certificates": folder / "web"}
    yield {"certificates": folder / "hub"}
    yield {"certificates": folder / "foreign"}


def passes_for_another(node, rank, folder):
    if node == 0:
        return strangers_first(node, rank, folder, None)
    messages = []
    for arguments in by_certificate(folder):
        entry._numbers = entry.itertools.count()
        with pytest.raises((ValueError, RuntimeError)) as refusal:
            torchdec.connect(**arguments, timeout=2)
        messages.append(str(refusal.value))
    entry._numbers = entry.itertools.count()
    steps(torchdec.connect())
    return messages


@pytest.mark.processes
def test_only_a_nodes_own_valid_certificate_admits_it(tmp_path):
    authority = launch.Authority()
    names = {"hub": "node-0.torchdec", "site": "node-1.torchdec", "web": "www.example.org"}
    folders = {key: authority.issue(tmp_path / key, name) for key, name in names.items()}
    authority.issue(tmp_path / "expired", names["site"], days=-1)
    launch.Authority().issue(tmp_path / "foreign", names["site"])
    variables = {0: {"CERTIFICATES": folders["hub"]}, 1: {"CERTIFICATES": folders["site"]}}
    log, messages = launch.run([1, 1], passes_for_another, tmp_path, variables=variables)
    causes = ["certificate expired", "has closed", "two sites have the number 0", "not admit"]
    for message, cause in zip(messages, causes, strict=True):
        assert cause in message
    assert "out of date" in log
    assert "has a certificate for ['www.example.org'], and not for a node" in log


def twins(node, rank, folder):
    while node == 2 and not (folder / "running").exists():
        time.sleep(0.01)
    try:
        network = torchdec.connect(node=min(node, 1), nodes=2)
    finally:
        (folder / ("refused" if node == 2 else "running")).touch()
    while not (folder / "refused").exists():
        time.sleep(0.01)
    return steps(network)


@pytest.mark.processes
def test_the_second_site_with_one_number_is_refused(tmp_path):
    first, second, twin = launch.outcomes([1, 1, 1], twins, tmp_path, timeout=15)
    assert first == second == pytest.approx(1234.5678)
    assert "two sites have the number 1, and the other is at 127.0.0.1" in twin.message


def watched(node, rank, proxy):
    relayed, relay = bytearray(), listener.Listener._relay

    async def tapped(self, source, target):
        write, target.write = target.write, lambda data: (relayed.extend(data), write(data))
        await relay(self, source, target)

    listener.Listener._relay = tapped
    if node:
        os.environ.update(https_proxy=f"http://user:p%40ss@127.0.0.1:{proxy}", no_proxy="")
    with torchdec.connect("ring") as network:
        return steps(network), bytes(relayed)


@pytest.mark.processes
@pytest.mark.skipif(not shutil.which("openssl"), reason="the manual's commands need openssl")
def test_with_the_manuals_certificates_neither_a_proxy_nor_the_relay_sees_a_weight(tmp_path):
    page = (ranks.ROOT / "docs/sites.md").read_text("utf-8").partition("## Certificates")[2]
    commands = re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1]
    subprocess.run([*shlex.split("sh -e -c"), commands], cwd=tmp_path, check=True)
    variables = {n: {"CERTIFICATES": tmp_path / f"node-{n}", "SECRET": ""} for n in range(3)}
    with launch.Middlebox(hub := ranks.free_port(), http=True) as proxy:
        for node in (1, 2):
            variables[node]["HUB"] = f"hub.invalid:{hub}"
        results = launch.run([1] * 3, watched, proxy.port, variables=variables, port=hub)
    weight, relayed = torch.tensor([1234.5678] * 2).numpy().tobytes(), results[0][1]
    assert [x for x, _ in results] == [pytest.approx(1234.5678)] * 3
    assert len(proxy.seen) > 2 * len(relayed) > 2 * 4 * 4000
    assert weight not in proxy.seen + relayed
    assert proxy.requests[0].startswith(f"CONNECT hub.invalid:{hub} HTTP/1.1")
    assert "Basic dXNlcjpwQHNz" in proxy.requests[0]
