"""Check a job's set-up: its backend, each edge's speed, and a few steps against the simulator.

Launch it as you launch your job, with `-m torchdec.check` in the place of your script.
Across sites, it takes `TORCHDEC_HUB` and the other variables as your script would.
"""

import argparse
import socket
from typing import Any

import torch
from torch import Tensor

from torchdec.compression import Cast, Int8, TopK
from torchdec.network import Network, communicator_of, connect, edge_speeds, simulate
from torchdec.training import DecentralizedSTM

_WIDTH, _STEPS, _TOLERANCE = 4096, 8, 1e-8
_MODES: dict[str, dict[str, Any]] = {
    "lossless": {},
    "no overlap": {"overlap": False},
    "bf16": {"compressor": Cast(torch.bfloat16)},
    "Int8": {"compressor": Int8()},
    "top-k": {"compressor": TopK(fraction=0.1)},
}


def _train(network: Network, options: dict[str, Any]) -> Tensor:
    """Pull each node towards a point of its own. Returns the local nodes' ends and the mean."""
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(network.size, _WIDTH, generator=generator, dtype=torch.float64)
    target = points[network.nodes].to(network.device)
    x = torch.zeros_like(target, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=0.05, network=network, weight=1, **options)
    for _ in range(_STEPS):
        x.grad = x.detach() - target
        optimizer.step()
    own = x.detach().clone()
    with optimizer.averaged():
        return torch.cat([own, x.detach()], dim=1).cpu()


def check(network: Network) -> bool:
    """Print the report at each site, and return whether all ranks agree with the simulator."""
    comm, rank = communicator_of(network), network.nodes[0]
    sites, speaks = comm.site.ranks, comm.site.rank == 0 if comm.site.ranks else rank == 0

    def say(line: str) -> None:
        if speaks:
            print(line, flush=True)

    backend = "none" if comm.local else "nccl" if comm.transport.carrier else "gloo"
    say(f"torch {torch.__version__}, {network.topology}, backend: {'TLS' if sites else backend}")
    places = comm.site.gather(f"{network.device} on {socket.gethostname()}")
    for node, place in comm.gather(", ".join(places), str).items():
        say(f"{'node' if sites else 'rank'} {node}: {place}")
    relays = {peer: link.relay for peer, link in comm.transport.links.items()}
    relayed = comm.gather(list(relays.items()), list[tuple[int, int | None]])
    for (a, b), (rate, round_trip) in edge_speeds(comm, network.device).items():
        speed = f"{rate * 8e-6:,.0f} Mbit/s each way, round trip {1000 * round_trip:.1f} ms"
        relay = dict(relayed[a]).get(b)
        say(f"edge {a} - {b}: {speed}" + f", relayed by node {relay}" * (relay is not None))
    sound = True
    for name, options in _MODES.items():
        expected = _train(simulate(network.topology), options)[rank]
        own = float((_train(network, options)[0] - expected).abs().max())
        errors = comm.gather(max(comm.site.gather(own)), float)
        wrong = [node for node, error in errors.items() if not error <= _TOLERANCE]
        sound &= not wrong
        verdict = f"the ranks {wrong} DIFFER from" if wrong else "equal to"
        say(f"{_STEPS} steps, {name}: {verdict} the simulator, by {max(errors.values()):.0e}")
    say("The set-up works." if sound else "Do not train on this set-up. Try --backend gloo.")
    return sound


def main() -> None:
    parser = argparse.ArgumentParser("torchrun … -m torchdec.check", description=__doc__)
    parser.add_argument("--topology", default="one-peer", help="a name or a file")
    parser.add_argument("--backend", choices=["gloo", "nccl"])
    parser.add_argument("--device", help="by default each rank's own GPU, or else the CPU")
    parser.add_argument("--timeout", type=float, default=60.0, help="in seconds")
    with connect(**vars(parser.parse_args())) as network:
        sound = check(network)
    raise SystemExit(not sound)


if __name__ == "__main__":
    main()
