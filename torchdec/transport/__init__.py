"""Moving bytes between neighbouring processes, over gloo or NCCL, and noticing lost ones."""

from torchdec.transport.all_gather import Entry, all_gather
from torchdec.transport.batch import OUT_OF_STEP, from_buffer, malformed
from torchdec.transport.handshake import agree
from torchdec.transport.header import HEADER_BYTES, Header, Purpose
from torchdec.transport.rendezvous import (
    choose_device,
    group_timeout,
    open_transport,
    rank_and_size,
)
from torchdec.transport.roll_call import Arrival, RollCall
from torchdec.transport.transport import Transport
from torchdec.transport.tree import Tree
