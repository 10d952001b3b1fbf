"""Every way of mixing, for any transport to be compared with the simulator on."""

import copy

import torch
from problems import assert_same, random_graphs, small_net, snapshot, train_net

import torchdec
from torchdec import (
    L1,
    PPS,
    Cast,
    DecentralizedSTM,
    Dithering,
    Gossip,
    Int8,
    LowBit,
    Outer,
    QuadraticPenalty,
    RandK,
    TopK,
    TreeAverage,
)
from torchdec.exchange import bucket

CASES = [
    ("one-peer", {"lr": 0.05}),
    ("one-peer", {"lr": 0.05, "overlap": False}),
    ("one-peer", {"lr": 0.05, "compressor": PPS(fraction=0.3)}),
    ("star", {"lr": 0.05, "compressor": PPS(samples=5), "overlap": False}),
    ("ring", {"lr": 0.05, "compressor": Cast(torch.bfloat16), "prox": L1(1e-3)}),
    ("ring", {"lr": 0.05, "compressor": RandK(fraction=0.3), "local_steps": 2}),
    ("one-peer", {"lr": 0.05, "compressor": TopK(fraction=0.2)}),
    ("star", {"lr": 0.05, "compressor": Dithering(2)}),
    ("path", {"L": 10.0, "compressor": Int8()}),
    ("path", {"lr": 0.05, "penalty": QuadraticPenalty(3.0)}),
    ("function", {"lr": 0.05, "consensus": Gossip(2)}),
    ("ring", {"L": 10.0, "mu": 0.1}),
    ("star", {"L": 10.0, "compressor": Cast(torch.float16)}),
    ("function", {"L": 10.0, "prox": L1(1e-3)}),
    ("one-peer", {"lr": 0.05, "traffic": 1 / 4, "tracking": True}),
    ("star", {"lr": 0.05, "consensus": TreeAverage(), "compressor": PPS(fraction=0.5)}),
    ("ring", {"lr": 0.05, "consensus": TreeAverage(), "local_steps": 3, "fragments": 2}),
    ("one-peer", {"lr": 0.05, "compressor": LowBit(2), "local_steps": 3, "fragments": 3}),
    ("path", {"lr": 0.05, "outer": Outer(0.7, 0.5), "local_steps": 2, "tracking": True}),
]


def train_cases(open_network, size, seed):
    """For each case: the nodes' states, the averaged state, and the traffic."""
    results = []
    for name in dict(CASES):
        with open_network(random_graphs(size, 0.6) if name == "function" else name) as network:
            for options in (options for graph, options in CASES if graph == name):
                model = network.replicate(small_net(seed))
                optimizer = DecentralizedSTM(model, network=network, **options)
                train_net(model, optimizer, 4)
                with optimizer.averaged():
                    mean = snapshot(model)
                train_net(model, optimizer, 4)
                results.append((snapshot(model), mean, copy.copy(network.stats)))
    return results


def cases_on_a_rank(rank, size):
    bucket.BUCKET_SIZE = 32
    return train_cases(torchdec.connect, size, seed=rank)


def assert_matches_simulator(per_rank, monkeypatch):
    size = len(per_rank)
    monkeypatch.setattr(bucket, "BUCKET_SIZE", 32)
    simulated = train_cases(lambda topology: torchdec.simulate(topology, size), size, seed=0)
    for (state, mean, stats), results in zip(simulated, zip(*per_rank, strict=True), strict=True):
        for rank, (own, own_mean, own_stats) in enumerate(results):
            for actual, expected in ((own, state), (own_mean, mean)):
                row = {name: tensor[rank] for name, tensor in expected.items()}
                torch.testing.assert_close(actual, row, atol=1e-9, rtol=0)
            assert_same(own_mean, results[0][1])
            assert own_stats.rounds == stats.rounds
        assert sum(result[2].bytes_sent for result in results) == stats.bytes_sent


def two_optimizers(open_network, shared):
    network = open_network("one-peer")
    models = [network.replicate(small_net(seed, hidden=4 + seed)) for seed in range(2)]
    optimizers = [
        DecentralizedSTM(model, lr=0.05, network=network if shared else open_network("one-peer"))
        for model in models
    ]
    for _ in range(5):
        train_net(models[0], optimizers[0], 2)
        train_net(models[1], optimizers[1], 1)
    return [model.state_dict()["0.weight"] for model in models]
