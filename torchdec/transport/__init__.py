"""Moving bytes between neighbouring processes, over gloo or NCCL, as they go and come back."""

from torchdec.transport.batch import Batch, from_buffer
from torchdec.transport.dialer import Dialer
from torchdec.transport.header import HEADER_BYTES, Header, Purpose
from torchdec.transport.lead import Lead
from torchdec.transport.link import BRIEFLY, LONGEST_NOTICE, Link, Worker
from torchdec.transport.process_group import (
    check_launcher,
    choose_device,
    collectives_so_far,
    existing_group,
    group_timeout,
    is_users,
    rank_and_size,
)
from torchdec.transport.rendezvous import Settings, open_transport
from torchdec.transport.secret import Secret
from torchdec.transport.transport import OUT_OF_STEP, Companion, Transport
