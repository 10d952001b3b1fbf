"""An all-gather of JSON values, from neighbour to neighbour over whatever edges hold."""

import json
from typing import Any, NamedTuple

import torch

from torchdec.transport.batch import from_buffer, malformed
from torchdec.transport.shapes import fits, parse, unexpected
from torchdec.transport.transport import Transport

_MAX_TEXT_BYTES = 1 << 28


class Entry(NamedTuple):
    """A node's neighbours at the start, and its value."""

    peers: list[int]
    value: Any


def all_gather(
    transport: Transport, peers: list[int], value: Any, shape: Any, size: int, tag: int
) -> dict[int, Entry]:
    """The entries that reach this node, in order of node. Their values must fit `shape`.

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
        told, passed_on = {}, set(known)
        for peer, text in replies.items():
            if _is_reply(reply := parse(text), shape, size):
                entries = {node: Entry(*entry) for node, *entry in reply[1]}
                known = entries | known
                told |= {} if reply[0] else {peer: passed_on.union(entries)}
            else:
                transport.reject(peer, malformed(peer, transport.rank, unexpected(reply)))
    return dict(sorted(known.items()))


def _swap(transport: Transport, values: dict[int, Any], tag: int) -> dict[int, bytes]:
    """Send each peer its value, and return the texts of the peers that are not lost."""
    texts = {peer: from_buffer(json.dumps(value).encode()) for peer, value in values.items()}
    lengths = {peer: torch.zeros(1, dtype=torch.int64, device="cpu") for peer in texts}
    ours = [(peer, torch.tensor([len(text)], device="cpu")) for peer, text in texts.items()]
    for peer in transport.post_control(list(lengths.items()), ours, tag)():
        del lengths[peer]
    replies = {}
    for peer, length in lengths.items():
        if 0 < length <= _MAX_TEXT_BYTES:
            # Memory is taken only for what really comes.
            replies[peer] = torch.empty(int(length), dtype=torch.uint8, device="cpu")
        else:
            flaw = f"it announces a text of {int(length)} bytes."
            transport.reject(peer, malformed(peer, transport.rank, flaw))
    lost = transport.post_control(
        list(replies.items()), [(peer, texts[peer]) for peer in replies], tag
    )()
    return {peer: reply.numpy().tobytes() for peer, reply in replies.items() if peer not in lost}


def _is_reply(reply: Any, shape: Any, size: int) -> bool:
    """Whether the sender is done, and for some nodes their neighbours and their value."""
    return fits(reply, tuple[bool, list[tuple[int, list[int], Any]]]) and all(
        fits(value, shape) and all(0 <= each < size for each in (node, *peers))
        for node, peers, value in reply[1]
    )
