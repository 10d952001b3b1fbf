"""Who gets into a job, and what a rank is told if it cannot connect."""

import os
import socket

import pytest
import ranks
import torch
from problems import small_net, train_net

import torchdec
from torchdec.transport.diagnosis import explain_gloo


def connects_with_a_secret(rank):
    """Rank 1 first guesses, which must not use up its place. All that it stores is noted."""
    written, set_key = [], torchdec.transport.store.write
    torchdec.transport.lobby.write = lambda *args: (written.append(args[1:]), set_key(*args))
    if rank == 1:
        for secret, error in (("guess", "another secret"), (None, "no secret")):
            with pytest.raises(ValueError, match=f"rank 1 has {error}.*TORCHDEC_SECRET"):
                torchdec.connect(secret=secret, timeout=20)
    os.environ["TORCHDEC_SECRET"] = "open sesame"
    train_net(model := small_net(), optimizer := torchdec.DecentralizedSTM(model, lr=0.1), 3)
    return optimizer.steps, bool(written), "sesame" in str(written)


@pytest.mark.processes
def test_a_stranger_at_the_start_is_refused_and_the_job_starts_without_it():
    assert ranks.run(2, connects_with_a_secret) == [(3, True, False)] * 2


def brings_a_group(rank):
    torch.distributed.init_process_group("gloo")
    with pytest.raises(ValueError, match="min_nodes cannot go with one"):
        torchdec.connect(min_nodes=1, on_failure="continue")
    torchdec.connect(secret=b"same").close()
    torchdec.connect(secret=f"of rank {rank}")


@pytest.mark.processes
def test_the_ranks_of_a_users_group_must_share_the_secret():
    for failure in ranks.outcomes(2, brings_a_group):
        assert "has another secret than rank" in failure.message


@pytest.fixture
def rank_1(monkeypatch):
    settings = {"RANK": 1, "WORLD_SIZE": 2, "MASTER_ADDR": "localhost"}
    for name, value in (settings | {"MASTER_PORT": ranks.free_port()}).items():
        monkeypatch.setenv(name, str(value))


@pytest.mark.usefixtures("rank_1")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_nodes": 2}, 'Add on_failure="continue"'),
        ({"bridge": True}, 'Add on_failure="continue"'),
        ({"min_nodes": 3, "on_failure": "continue"}, "has only 2 ranks"),
        ({"min_nodes": 0, "on_failure": "continue"}, "min_nodes must be"),
        ({"secret": ""}, "not empty"),
        ({"secret": 7}, "must be a string"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        torchdec.connect(**options)


@pytest.mark.usefixtures("rank_1")
def test_a_missing_rendezvous_is_explained(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    place = f"localhost, port {os.environ['MASTER_PORT']}, from the host {socket.gethostname()}"
    with pytest.raises(RuntimeError, match=f"{place} and its interface lo.*firewall.*loopback"):
        torchdec.connect(timeout=0.2)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "nowhere0")
    with pytest.raises(RuntimeError, match=r"names the interface nowhere0, but .* has only .*lo"):
        torchdec.connect(timeout=0.2)


@pytest.mark.usefixtures("rank_1")
def test_a_port_in_use_is_explained(monkeypatch):
    monkeypatch.setenv("RANK", "0")
    taken = socket.create_server(("", int(os.environ["MASTER_PORT"])))
    with taken, pytest.raises(RuntimeError, match=r"cannot listen at localhost.*MASTER_PORT"):
        torchdec.connect(timeout=5)


@pytest.mark.parametrize(("address", "cure"), [("127.0.1.1", "loopback"), ("10.0.0.2", "firewall")])
def test_both_ends_of_a_failed_connection_learn_the_address_and_the_cure(address, cure):
    store = torch.distributed.HashStore()
    error = RuntimeError(f"timed out connecting: SO_ERROR: refused, remote=[{address}]:30597$0")
    words = explain_gloo(store, 0, "rank 1", error)
    assert words.startswith(f"rank 0 could not connect to rank 1 at {address}, port 30597, from")
    assert cure in words.rpartition("). ")[2]
    assert explain_gloo(store, 1, "rank 0", RuntimeError("Connect timeout")).endswith(words)
    no_route = RuntimeError("rv != -1. -1 vs -1. connect: Network is unreachable")
    assert "GLOO_SOCKET_IFNAME names a network" in explain_gloo(store, 0, "rank 1", no_route)
