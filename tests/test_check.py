"""The command that checks a set-up."""

import re

import gpu
import pytest
import ranks
from nccl import pretend_nccl

import torchdec
from torchdec.check import check
from torchdec.network import Communicator
from torchdec.transport import Batch

pytestmark = pytest.mark.processes


def test_it_reports_the_backend_the_edges_and_the_steps():
    done = ranks.python("-m", "torchdec.check", "--topology", "path", ranks=3)
    assert done.returncode == 0, done.stderr
    assert "backend: gloo" in done.stdout
    assert re.findall(r"edge (\d - \d): [1-9]", done.stdout) == ["0 - 1", "1 - 2"]
    assert done.stdout.count("equal to the simulator") == 5


def echo(peer, outgoing, incoming):
    incoming.copy_(outgoing) if incoming.shape == outgoing.shape else incoming.zero_()


def on_nccl(rank, echoing):
    if echoing:
        Communicator.swap = lambda _, channel, swaps, hop=0: Batch(
            lambda: [echo(*s) for s in swaps]
        )
    with pretend_nccl():
        return check(torchdec.connect(device=gpu.GPU))


@pytest.mark.parametrize("echoing", [False, True])
def test_it_fails_if_messages_do_not_arrive(echoing):
    assert ranks.run(2, on_nccl, echoing) == [not echoing] * 2
