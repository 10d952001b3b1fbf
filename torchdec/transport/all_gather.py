"""An all-gather of JSON values, from neighbour to neighbour over whatever edges hold."""

import json
from typing import Any, NamedTuple

import torch

from torchdec.transport.batch import from_buffer
from torchdec.transport.transport import Transport

_MAX_TEXT_BYTES = 1 << 28


class Entry(NamedTuple):
    """A node's neighbours at the start, and its value."""

    peers: list[int]
    value: Any


def all_gather(
    transport: Transport, peers: list[int], value: Any, size: int, tag: int
) -> dict[int, Entry]:
    """The entries that reach this node, in order of node.

    In each round, neighbours swap what is new to them. A node stops once it has the entry of
    every node that an entry names, since nothing else can come; and at the latest after `size`
    rounds, since no entry travels further. So two nodes whose edge outlives the call end with the
    same entries, whatever else fails meanwhile.
    """
    known = {transport.rank: Entry(peers, value)}
    told: dict[int, set[int]] = {peer: set() for peer in peers}
    for _ in range(size):
        last = all(peer in known for entry in known.values() for peer in entry.peers)
        news = {p: [last, [[n, *known[n]] for n in known.keys() - had]] for p, had in told.items()}
        replies = _swap(transport, news, tag)
        if last:
            break
        told = {peer: set(known) for peer in replies}
        for peer, text in replies.items():
            their_last, entries = _parse(transport, peer, text, size)
            known = entries | known
            told[peer].update(entries)
            if their_last:
                del told[peer]
    return dict(sorted(known.items()))


def _swap(transport: Transport, values: dict[int, Any], tag: int) -> dict[int, bytes]:
    """Send each peer its value, and return the texts of the peers that are not lost."""
    texts = {peer: from_buffer(json.dumps(value).encode()) for peer, value in values.items()}
    lengths = {peer: torch.zeros(1, dtype=torch.int64, device="cpu") for peer in texts}
    ours = [(peer, torch.tensor([len(text)], device="cpu")) for peer, text in texts.items()]
    for peer in transport.post_control(list(lengths.items()), ours, tag)():
        del lengths[peer]
    for peer, length in lengths.items():
        if not 0 < length <= _MAX_TEXT_BYTES:
            raise transport.abort(f"rank {peer} announced a text of {int(length)} bytes.")
    replies = {peer: from_buffer(bytes(int(length))) for peer, length in lengths.items()}
    lost = transport.post_control(
        list(replies.items()), [(peer, texts[peer]) for peer in replies], tag
    )()
    return {peer: reply.numpy().tobytes() for peer, reply in replies.items() if peer not in lost}


def _parse(
    transport: Transport, peer: int, text: bytes, size: int
) -> tuple[bool, dict[int, Entry]]:
    nodes = range(size)
    try:
        last, rows = json.loads(text)
        return bool(last), {
            nodes.index(node): Entry(list(map(nodes.index, peers)), value)
            for node, peers, value in rows
        }
    except (ValueError, TypeError, RecursionError) as error:
        raise transport.abort(f"rank {peer} sent a malformed text.") from error
