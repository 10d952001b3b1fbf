"""The optimizer on all kinds of modules and parameters."""

import copy
import pickle

import pytest
import ranks
import torch
from problems import assert_same, small_net, snapshot, train_net
from torch import nn

from torchdec import PPS, DecentralizedSTM, simulate

FORMS = [{"lr": 0.05}, {"L": 10.0}, {"lr": 0.05, "compressor": PPS(fraction=0.3)}]


class Odd(nn.Module):
    """Parameters that are tied, scalar, empty, strided, complex, frozen, unused or sparse."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(6, 4, sparse=True)
        self.conv = nn.Conv2d(2, 2, 2).to(memory_format=torch.channels_last)
        self.first, self.second = nn.Linear(4, 4), nn.Linear(4, 4)
        self.second.weight = self.first.weight
        self.scalar = nn.Parameter(torch.tensor(0.5))
        self.empty = nn.Parameter(torch.zeros(0, 3))
        self.strided = nn.Parameter(torch.randn(8)[::2])
        self.complex = nn.Parameter(torch.randn(2, dtype=torch.complex64))
        self.frozen = nn.Parameter(torch.randn(4), requires_grad=False)
        self.unused = nn.Parameter(torch.randn(2))

    def forward(self, tokens):
        x = self.second(self.first(self.embedding(tokens))) * self.strided + self.frozen
        image = self.conv(x.reshape(1, 2, 2, 2))
        return self.scalar * image.square().mean() + self.complex.abs().sum() + self.empty.sum()


def train_odd(model, optimizer):
    for step in range(6):
        optimizer.zero_grad()
        model(torch.tensor([step, 0])).backward()
        optimizer.step()


def odd_on_a_rank(rank):
    torch.manual_seed(rank)
    model = Odd()
    strides = [p.stride() for p in model.parameters()]
    train_odd(model, DecentralizedSTM(model, lr=0.01, network="ring"))
    assert [p.stride() for p in model.parameters()] == strides
    assert model.second.weight is model.first.weight
    return snapshot(model)


@pytest.mark.processes
def test_odd_parameters_train_as_under_sgd():
    model = Odd()
    train_odd(model, torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9, nesterov=True))
    for state in ranks.run(2, odd_on_a_rank):
        torch.testing.assert_close(state, model.state_dict())


def test_small_updates_add_up_in_a_bf16_model():
    x = torch.ones(2, 3, dtype=torch.bfloat16, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=1e-3, momentum=0.0, network=simulate("ring", 2))
    for _ in range(250):
        x.grad = torch.ones_like(x)
        optimizer.step()
    assert_same(x.detach(), torch.full_like(x, 0.75))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("replace", [False, True])
def test_changed_parameters_take_effect(dtype, replace):
    x = torch.zeros(2, 3, dtype=dtype, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=1.0, momentum=0.0, network=simulate("ring", 2))
    x.grad = torch.ones_like(x)
    optimizer.step()
    x.data = torch.full_like(x, 5.0) if replace else x.data.fill_(5.0)
    optimizer.step()
    assert_same(x.detach(), torch.full_like(x, 4.0))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS, ids=repr)
@pytest.mark.parametrize("how", ["new group", "thawed"])
def test_parameters_may_join_later(form, how):
    targets = torch.arange(3.0)[:, None]
    early, late = torch.zeros(3, 20, requires_grad=True), torch.randn(3, 20)
    params = [early] if how == "new group" else [late, early]
    optimizer = DecentralizedSTM(params, network=simulate("ring", 3), **form)
    for step in range(200):
        if step == 5:
            late.requires_grad_()
            if how == "new group":
                optimizer.add_param_group({"params": [late]})
                assert_same(late[2], late[0])
        optimizer.zero_grad()
        ((early - targets).square().sum() + (late + targets).square().sum()).div(2).backward()
        optimizer.step()
    with optimizer.averaged():
        torch.testing.assert_close(early, torch.ones(3, 20), atol=1e-2, rtol=0)
        torch.testing.assert_close(late, -torch.ones(3, 20), atol=1e-2, rtol=0)


def simulated(form, nodes=3):
    network = simulate("one-peer", nodes)
    model = network.replicate(small_net())
    return model, DecentralizedSTM(model, network=network, **form)


@pytest.mark.parametrize("form", FORMS, ids=repr)
def test_averaged_shows_the_mean_and_leaves_no_trace(form):
    model, optimizer = simulated(form)
    train_net(model, optimizer, 5)
    sent = optimizer.network.stats.bytes_sent
    with optimizer.solution():
        own = snapshot(model)
    assert optimizer.network.stats.bytes_sent == sent
    assert own["1.running_mean"].std(0).min() > 0
    with optimizer.averaged():
        for name, tensor in model.state_dict().items():
            mean = own[name].double().mean(0).to(tensor.dtype)
            torch.testing.assert_close(tensor, mean.expand_as(tensor))
        with optimizer.solution():
            assert_same(model.state_dict()["0.weight"], own["0.weight"])
        model(torch.randn(3, 4, 5).double())  # moves BatchNorm's statistics
    with pytest.raises(KeyError), optimizer.averaged():
        raise KeyError
    train_net(model, optimizer, 5)

    twin, undisturbed = simulated(form)
    train_net(twin, undisturbed, 10)
    assert_same(snapshot(model), snapshot(twin))


def test_groups_get_their_buffers_averaged_through_model():
    network = simulate("ring", 3)
    model = network.replicate(small_net())
    optimizer = DecentralizedSTM(
        [{"params": model.parameters()}], 0.1, network=network, model=model
    )
    train_net(model, optimizer, 2)
    with optimizer.averaged():
        assert model.get_buffer("1.running_mean").std(0).max() == 0


def test_a_closure_is_called_once_and_its_loss_returned():
    x = torch.ones(1, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=0.25, momentum=0.0)

    def closure():
        (loss := x.square().sum()).backward()
        return loss

    with torch.no_grad():
        assert optimizer.step(closure) == 1
    assert x.item() == 0.5


def test_misuse_of_the_optimizer_is_refused():
    model, optimizer = simulated({"lr": 0.1})
    with optimizer.solution(), pytest.raises(RuntimeError, match="inside solution"):
        optimizer.step()
    with optimizer.averaged(), pytest.raises(RuntimeError, match="inside solution"):
        optimizer.state_dict()
    with pytest.raises(RuntimeError, match="state_dict"):
        pickle.dumps(optimizer)
    with pytest.raises(ValueError, match="leading node axis"):
        optimizer.add_param_group({"params": [torch.zeros(7, requires_grad=True)]})
    train_net(model, optimizer, 1)
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nn.Linear(3, 2), r"weight has the shape \[2, 3\].*network.replicate"),
        (lambda: nn.Linear(4, 4), "leading node axis of length 4"),
        (lambda: nn.Conv2d(1, 4, 3), "leading node axis"),
        (lambda: [torch.zeros((), requires_grad=True)], "leading node axis"),
        (lambda: [torch.zeros(4, 2)], "nothing to train"),
        (lambda: nn.LazyLinear(4), "no shape yet"),
    ],
)
def test_unfit_parameters_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        DecentralizedSTM(make(), lr=0.1, network=simulate("ring", 4))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.lstm = nn.BatchNorm1d(7), nn.LSTM(5, 3, batch_first=True)

    def forward(self, x, scale=1.0):
        return {"out": scale * self.lstm(self.norm(x))[0]}


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.first, self.second = nn.BatchNorm1d(7), nn.Linear(5, 5), nn.Linear(5, 5)
        self.second.weight = self.first.weight
        self.gain = nn.Parameter(torch.tensor(2.0))

    def forward(self, x, scale=1.0):
        return {"out": scale * self.gain * self.second(self.first(self.norm(x)).tanh())}


@pytest.mark.parametrize("kind", [Tied, Recurrent])
def test_a_replica_is_a_copy_of_the_model_on_each_node(kind):
    model = kind()
    replica = simulate("ring", 3).replicate(model)
    assert list(replica.state_dict()) == list(model.state_dict())
    x = torch.randn(3, 4, 7, 5)
    output = replica(x, scale=2.0)["out"]
    output.square().sum().backward()
    for node in range(3):
        single = copy.deepcopy(model)
        expected = single(x[node], scale=2.0)["out"]
        expected.square().sum().backward()
        torch.testing.assert_close(output[node], expected)
        torch.testing.assert_close(replica.norm.running_var[node], single.norm.running_var)
        for ours, theirs in zip(replica.parameters(), single.parameters(), strict=True):
            torch.testing.assert_close(ours.grad[node], theirs.grad, atol=1e-4, rtol=1e-4)
    with pytest.raises(ValueError, match=r"needs \[3, batch"):
        replica(x[0])


def test_replicas_draw_their_own_dropout_and_obey_eval():
    replica = simulate("ring", 2).replicate(nn.Dropout(0.5))
    x = torch.ones(2, 100)
    assert not torch.equal(*replica(x))
    assert torch.equal(replica.eval()(x), x)


class Smoothing(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("level", torch.zeros(1))

    def forward(self, x):
        self.level = 0.5 * self.level + 0.5 * x.mean()
        return x - self.level


def test_replicas_keep_buffers_that_forward_replaces():
    replica = simulate("ring", 2).replicate(nn.Sequential(Smoothing()))
    for _ in range(2):
        replica(torch.tensor([[4.0], [8.0]]))
    assert replica.state_dict()["0.level"].tolist() == [[3.0], [6.0]]


def test_weights_loaded_after_the_optimizer_are_not_disturbed_by_compression():
    x = torch.zeros(4, 50, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=0.1, network=simulate("ring", 4), compressor=PPS(2))
    weights = torch.randn(50).repeat(4, 1)
    x.data.copy_(weights)
    for _ in range(5):
        optimizer.step()
    assert_same(x.detach(), weights)


@pytest.mark.parametrize("hooked", [False, True])
@pytest.mark.parametrize("shape", [(5,), (4, 5), (2, 4, 5), (0, 5)])
def test_each_replica_of_a_perceptron_uses_its_own_weights(shape, hooked):
    model = nn.Sequential(nn.Linear(5, 6), nn.Sequential(nn.GELU(), nn.Linear(6, 2, bias=False)))
    if hooked:
        model[0].register_forward_hook(lambda module, inputs, output: 2 * output)
    replica = simulate("ring", 3).replicate(model)
    for param in replica.parameters():
        nn.init.normal_(param)
    x = torch.randn(3, *shape)
    for node, output in enumerate(replica(x)):
        model.load_state_dict({name: rows[node] for name, rows in replica.state_dict().items()})
        torch.testing.assert_close(output, model(x[node]))
