"""A user's own method, written on the public base."""

import io
import math

import networkx as nx
import pytest
import ranks
import torch
from problems import Quadratic, assert_same, metropolis, net_loss, small_net, snapshot, train_net

import torchdec
from torchdec import PPS, Cast, Int8, TopK, simulate

PROBLEM = Quadratic(4, n=20, condition=3)


class GradientTracking(torchdec.Method):
    def __init__(self, params, lr=0.2, **options):
        super().__init__(params, channels=("x", "y"), **options)
        self.lr = lr

    def update(self, x, grad):
        y = self.memory.get("y", 0) + grad - self.memory.get("grad", 0)
        y = y + self.channels["y"](y)
        self.memory.update(y=y, grad=grad)
        return x + self.channels["x"](x) - self.lr * y


def start(network, compressor=None):
    x = torch.ones_like(PROBLEM.b[network.nodes]).requires_grad_()
    return x, GradientTracking([x], network=network, compressor=compressor)


def test_it_equals_the_matrix_form():
    w, x = metropolis(nx.star_graph(3)), torch.ones_like(PROBLEM.b)
    y = old = torch.zeros_like(x)
    for _ in range(10):
        grad = PROBLEM.gradient(x)
        y, old = w @ (y + grad - old), grad
        x = w @ x - 0.2 * y
    torch.testing.assert_close(PROBLEM.advance(*start(simulate("star", 4)), 10), x)


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["ring", "one-peer"])
@pytest.mark.parametrize("compressor", [Int8(), Cast(torch.bfloat16)])
def test_it_reaches_the_exact_solution_under_compression(compressor, topology):
    assert PROBLEM.error(PROBLEM.advance(*start(simulate(topology, 4), compressor), 400)) < 1e-9


def resumed_runs(open_network):
    ends = []
    for compressor in (None, Int8(), PPS(fraction=0.5), TopK(5)):
        x, optimizer = start(network := open_network("one-peer"), compressor)
        PROBLEM.advance(x, optimizer, 5)
        torch.save([x.detach(), optimizer.state_dict()], file := io.BytesIO())
        ends.append(PROBLEM.advance(x, optimizer, 6))
        weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        x, optimizer = start(network, compressor)
        x.data.copy_(weights)
        optimizer.load_state_dict(state)
        assert_same(PROBLEM.advance(x, optimizer, 6), ends[-1])
    return torch.stack(ends)


@pytest.mark.slow
def test_a_simulation_resumes_to_the_bit():
    assert resumed_runs(lambda topology: simulate(topology, 4)).isfinite().all()


def on_a_rank(rank):
    answer = PROBLEM.advance(*start(torchdec.connect("ring"), Int8()), 350)
    return resumed_runs(torchdec.connect), PROBLEM.error(answer)


@pytest.mark.processes
def test_processes_resume_agree_with_the_simulator_and_converge():
    ends, errors = zip(*ranks.run(4, on_a_rank), strict=True)
    expected = resumed_runs(lambda topology: simulate(topology, 4))
    torch.testing.assert_close(torch.cat(ends, dim=1), expected)
    assert max(errors) < 1e-8


def test_memory_of_any_shape_is_checkpointed_and_monitored(tmp_path):
    class Counting(GradientTracking):
        def update(self, x, grad):
            self.memory.setdefault("history", []).append((self.steps, grad.norm()))
            return super().update(x, grad)

    def job():
        model = (network := simulate("ring", 3)).replicate(small_net())
        optimizer = Counting(model, 0.02, network=network, compressor=Int8())
        return model, optimizer, torchdec.Checkpoints(tmp_path, optimizer)

    model, optimizer, checkpoints = job()
    monitor = torchdec.Monitor(optimizer, tmp_path)
    train_net(model, optimizer, 3)
    monitor.log()
    checkpoints.save()
    train_net(model, optimizer, 3)
    other, resumed, checkpoints = job()
    assert checkpoints.restore() == 3
    train_net(other, resumed, 3)
    assert_same((snapshot(other), resumed.memory), (snapshot(model), optimizer.memory))


def test_memory_grows_with_the_parameters():
    x, optimizer = start(simulate("ring", 4), Int8())
    PROBLEM.advance(x, optimizer, 3)
    optimizer.add_param_group({"params": [extra := torch.zeros(4, 1).double().requires_grad_()]})
    for _ in range(150):
        extra.grad = extra.detach() - torch.arange(4)[:, None]
        PROBLEM.advance(x, optimizer, 1)
    assert extra.flatten().tolist() == pytest.approx([1.5] * 4)


def test_an_overflow_gives_a_zero_gradient_and_still_exchanges():
    model = (network := simulate("ring", 3)).replicate(small_net(dtype=torch.float32))
    optimizer, scaler = GradientTracking(model, network=network), torch.amp.GradScaler("cpu")
    scaler.scale(math.inf * net_loss(model, network, 0)).backward()
    scaler.step(optimizer)
    assert not optimizer.memory["grad"].any()
    assert network.stats.rounds == 2


def test_our_own_methods_stand_on_it():
    exported = [getattr(torchdec, name) for name in torchdec.__all__]
    kinds = [k for k in exported if isinstance(k, type) and issubclass(k, torch.optim.Optimizer)]
    assert len(kinds) > 15
    assert all(issubclass(kind, torchdec.Method) for kind in kinds)


@pytest.mark.parametrize("channels", ["xy", (), ("x", "x")])
def test_bad_channels(channels):
    with pytest.raises(ValueError, match="channels must be distinct names"):
        torchdec.Method(torch.nn.Linear(2, 1), network="ring", channels=channels)


def test_a_faulty_update_is_named():
    class Forgetful(torchdec.Method):
        def update(self, x, grad):
            x -= grad

    with pytest.raises(NotImplementedError, match="does not define update"):
        torchdec.Method(torch.nn.Linear(2, 1), network="ring").step()
    with pytest.raises(ValueError, match=r"Forgetful.update must return a tensor of shape \[1, 3"):
        Forgetful(torch.nn.Linear(2, 1), network="ring").step()
