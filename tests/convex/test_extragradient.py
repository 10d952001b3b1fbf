"""Saddle points."""

import networkx as nx
import pytest
import ranks
import torch
from problems import metropolis, random_graphs

import torchdec
from torchdec import Ball, DecentralizedSTM, Extragradient, Gossip, simulate

NODES = 5


class Game:
    """`f_i(x, y) = xᵀB_i y + a_iᵀx + b_iᵀy`. One node's game turns against the others'."""

    def __init__(self):
        draw = torch.randn(NODES, 5, 3, generator=torch.Generator().manual_seed(0)).double()
        self.B = torch.eye(3) + 0.2 * draw[:, :3]
        self.B[0] *= -0.5
        self.a, self.b = draw[:, 3], draw[:, 4]
        self.L = torch.linalg.matrix_norm(self.B, 2).max().item()
        self.x, self.y = (torch.zeros(NODES, 3).double().requires_grad_() for _ in range(2))
        self.groups = [{"params": [self.x]}, {"params": [self.y], "maximize": True}]

    def closure(self):
        pairs = self.x[:, None] @ self.B @ self.y[:, :, None]
        (pairs.sum() + (self.a * self.x + self.b * self.y).sum()).backward()

    def error(self):
        x = torch.linalg.solve(self.B.sum(0).T, -self.b.sum(0))
        y = torch.linalg.solve(self.B.sum(0), -self.a.sum(0))
        return max((self.x - x).abs().max().item(), (self.y - y).abs().max().item())


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["path", "one-peer", random_graphs(NODES, 0.5)])
def test_it_converges_on_a_bilinear_game(topology):
    game = Game()
    optimizer = Extragradient(game.groups, 0.5 / game.L, network=simulate(topology, NODES))
    for _ in range(500):
        optimizer.step(game.closure)
    assert game.error() < 1e-3


def test_descent_with_ascent_spirals_out_on_it():
    game, network = Game(), simulate("complete", NODES)
    start = game.error()
    optimizer = DecentralizedSTM(
        [game.x, game.y], 0.5 / game.L, 0.0, network=network, overlap=False
    )
    for _ in range(200):
        optimizer.zero_grad()
        game.closure()
        game.y.grad.neg_()
        optimizer.step()
    assert game.error() > 100 * start


def test_with_gossip_it_is_the_papers():
    game, w, ball = Game(), metropolis(nx.path_graph(NODES)), Ball(0.3)
    game.groups[1] |= {"lr": 0.1, "prox": ball}
    optimizer = Extragradient(
        game.groups, 0.2, network=simulate("path", NODES), consensus=Gossip(2)
    )
    x = y = torch.zeros(NODES, 3).double()
    for _ in range(10):
        optimizer.step(game.closure)
        ahead = x, y
        for _ in range(2):
            by_x = (game.B @ ahead[1][:, :, None])[:, :, 0] + game.a
            by_y = (game.B.mT @ ahead[0][:, :, None])[:, :, 0] + game.b
            ahead = w @ w @ (x - 0.2 * by_x), ball(w @ w @ (y + 0.1 * by_y), 0)
        x, y = ahead
    torch.testing.assert_close((game.x.detach(), game.y.detach()), (x, y))


def test_a_rate_may_touch_zero():
    game = Game()
    optimizer = Extragradient(game.groups, 0.5 / game.L, network=simulate("ring", NODES))
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, step / 9))
    for _ in range(500):
        optimizer.step(game.closure)
        scheduler.step()
    assert game.error() < 1e-3


def least_squares_by_its_dual(rank):
    """`Σ(x − t)²/2` as `max yᵀ(x − t) − ‖y‖²/2`, with a `y` for each of a rank's own examples."""
    targets = rank + torch.arange(rank + 1.0)
    x, y = torch.zeros((), requires_grad=True), torch.full_like(targets, rank).requires_grad_()
    groups = [{"params": [x]}, {"params": [y], "maximize": True, "local": True}]
    optimizer = Extragradient(groups, 0.2, network=torchdec.connect("path"))
    assert (y == rank).all()
    for _ in range(120):
        optimizer.step(lambda: (y @ (x - targets) - y @ y / 2).backward())
    with optimizer.averaged():
        return x.item(), (x - targets - y).abs().max().item()


@pytest.mark.processes
def test_a_local_group_stays_on_its_node():
    for x, error in ranks.run(3, least_squares_by_its_dual):
        assert x == pytest.approx((0 + 1 + 2 + 2 + 3 + 4) / 6, abs=1e-3)
        assert error < 1e-3
