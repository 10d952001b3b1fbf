"""Wrapped optimizers and loops that are not the plain kind: each is right, or is told."""

import copy
import sys

import memory
import pytest
import ranks
import torch
import torch.distributed as dist
from problems import assert_same
from torch import nn
from torch.nn.utils import prune
from torch.testing import assert_close

import torchdec
from torchdec import Decentralized, simulate


def wrap(kind, nodes=2, **options):
    x = torch.zeros(nodes, 3, requires_grad=True)
    network = simulate("complete", nodes)
    return x, Decentralized(kind([x], lr=0.1), network=network, **options)


class Noisy(torch.optim.SGD):
    def step(self):
        for param in self.param_groups[0]["params"]:
            param.grad = param.grad.clamp(-1, 1) + torch.randn_like(param)
        super().step()


def test_tracking_sends_no_gradient_that_the_optimizer_would_have_hidden():
    with pytest.raises(ValueError, match="before Opacus has clipped"):
        wrap(type("DPOptimizer", (Noisy,), {"__module__": "opacus.optimizers"}), tracking=True)
    x, optimizer = wrap(Noisy, tracking=True)
    x.grad, sent = torch.ones_like(x), optimizer.network.stats.bytes_sent
    with pytest.raises(ValueError, match="replaces the gradients"):
        optimizer.step()
    assert optimizer.network.stats.bytes_sent == sent


def test_its_own_methods_and_torchs_hooks_are_called():
    calls = []
    methods = {n: lambda self, n=n: calls.append(n) for n in ("zero_grad", "train", "eval")}
    _, optimizer = wrap(type("Modes", (torch.optim.SGD,), methods))
    optimizer.zero_grad(), optimizer.train(), optimizer.eval()
    optimizer.register_state_dict_pre_hook(lambda _: calls.append("saving"))
    optimizer.register_state_dict_post_hook(lambda _, state: state | {"mine": "loading"})
    optimizer.register_load_state_dict_pre_hook(lambda _, state: calls.append(state.pop("mine")))
    optimizer.register_load_state_dict_post_hook(lambda _: calls.append("loaded"))
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == [*methods, "saving", "loading", "loaded"]
    assert not hasattr(wrap(torch.optim.SGD)[1], "train")


class LooksAhead(torch.optim.SGD):
    """Steps along the gradient at a point nearby, as SAM does."""

    @torch.no_grad()
    def step(self, closure=None):
        (x,) = self.param_groups[0]["params"]
        with torch.enable_grad():
            closure()
            x.detach().add_(shift := 0.3 * x.grad)
            closure()
        x.sub_(shift)
        super().step()


def test_a_closure_is_passed_on_and_not_called_more_often():
    def train(x, optimizer):
        def closure():
            x.grad = None
            (x - 2).square().sum().backward()
            calls.append(x.detach().clone())

        calls = []
        for _ in range(3):
            optimizer.step(closure)
        return calls

    y = torch.zeros(2, 3, requires_grad=True)
    assert_close(train(*wrap(LooksAhead)), train(y, LooksAhead([y], lr=0.1)))
    with pytest.raises(ValueError, match="takes a second gradient"):
        train(*wrap(LooksAhead, max_grad_norm=1.0))


class Clips(torch.optim.SGD):
    def step(self, closure=None):
        self.param_groups[0]["params"][0].grad.clamp_(-1, 1)
        super().step(closure)


def test_a_closure_does_not_undo_what_the_optimizer_has_done_to_the_gradients():
    x, optimizer = wrap(Clips)
    optimizer.step(lambda: (100 * x).sum().backward())
    optimizer.zero_grad(set_to_none=False)
    assert_close((x, x.grad), (torch.full_like(x, -0.1), torch.zeros_like(x)))


def test_stepping_the_wrapped_optimizer_gets_a_warning():
    _, optimizer = wrap(torch.optim.SGD)
    Decentralized(optimizer.optimizer, network=optimizer.network).step()
    with pytest.warns(UserWarning, match="stepped by itself"):
        optimizer.optimizer.step()


@pytest.mark.parametrize(
    ("key", "words"), [("train_mode", "second copy"), ("d0", "its own learning")]
)
def test_an_optimizer_whose_nodes_would_part_is_refused(key, words):
    def kind(params, lr):
        return torch.optim.SGD([{"params": params, key: 1}], lr)

    wrap(kind, nodes=1), wrap(torch.optim.Adafactor)
    with pytest.raises(ValueError, match=words):
        wrap(kind)


class Gathers(torch.optim.SGD):
    def step(self):
        dist.all_reduce(torch.zeros(1))


def communicates(rank):
    x = torch.zeros(3, requires_grad=True)
    Decentralized(Noisy([x], lr=0.1)).step(lambda: (x.sum().backward(), dist.barrier()))
    with pytest.raises(ValueError, match="communicates by itself"):
        Decentralized(Gathers([x])).step()


@pytest.mark.processes
def test_an_optimizer_that_communicates_is_refused():
    ranks.run(2, communicates)


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam])
def test_under_tracking_a_missing_gradient_counts_as_zero(kind):
    def train(rank):
        own, rare, unused = params = [torch.ones(1, requires_grad=True) for _ in range(3)]
        inner = kind([{"params": [own, rare]}, {"params": [unused], "weight_decay": 1}], lr=0.1)
        optimizer = Decentralized(inner, network=torchdec.connect("ring"), tracking=True)
        for step in range(400):
            inner.param_groups[0]["lr"] = 0.1 * (1 - step / 400)
            optimizer.zero_grad()
            if rank == 0:
                ((own - 3).square() + rare.square()).backward()
            elif step % 2:
                (rare - 6).square().backward()
            optimizer.step()
            assert (own.grad is None) == (rank > 0)
        return torch.cat(params).detach()

    for ends in memory.run(2, train):
        assert_close(ends, torch.tensor([3.0, 2, 1]), atol=0.05, rtol=0)


def test_pruned_weights_stay_zero_under_lossy_compression():
    def train(rank):
        model = prune.custom_from_mask(nn.Linear(40, 40), "weight", torch.eye(40))
        optimizer = Decentralized(torch.optim.Adam(model.parameters()), model=model, traffic=1 / 20)
        for _ in range(9):
            model(torch.randn(40)).square().sum().backward()
            optimizer.step()
        return model.weight.count_nonzero()

    assert memory.run(2, train) == [40, 40]


def test_a_new_optimizer_that_replaces_what_a_node_has_learnt_gets_a_warning():
    x, optimizer = wrap(torch.optim.SGD, local_steps=5)
    x.grad = torch.tensor([[0.0], [1]]).expand_as(x)
    optimizer.step()
    with optimizer.averaged():
        pass
    again = Decentralized(torch.optim.SGD([x]), network=optimizer.network)
    with pytest.warns(UserWarning, match="replaced this rank's weights"):
        again.step()
    nn.init.normal_(x)
    Decentralized(torch.optim.SGD([x]), network=optimizer.network).step()


@pytest.mark.parametrize(
    ("rank", "size"),
    [
        ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
        ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
        ("PMI_RANK", "PMI_SIZE"),
    ],
)
def test_tasks_without_a_rank_do_not_train_alone(rank, size, monkeypatch):
    monkeypatch.setenv(rank, "0")
    monkeypatch.setenv(size, "4")
    with pytest.raises(ValueError, match=rf"RANK=\${rank}"):
        torchdec.connect(device="cpu")
    monkeypatch.setenv("WORLD_SIZE", "1")
    assert torchdec.connect(device="cpu").size == 1


def test_outside_linux_gloo_cannot_outlive_a_peer(monkeypatch):
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(ValueError, match="only on Linux"):
        torchdec.connect(device="cpu", on_failure="continue")


def test_every_simulated_node_has_its_padding_row():
    single = nn.Embedding(2, 1, padding_idx=0)
    model = simulate("ring", 3).replicate(copy.deepcopy(single))
    for each, shape in ((single, [2]), (model, [3, 2])):
        each(torch.arange(2).expand(shape)).sum().backward()
    assert_same(model.weight.grad, single.weight.grad.expand(3, 2, 1))
