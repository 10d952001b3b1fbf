"""Moving bytes between neighbouring processes, over gloo or NCCL, as they go and come back."""

from torchdec.transport.all_gather import Entry, all_gather
from torchdec.transport.batch import NOT_FINITE, OUT_OF_STEP, from_buffer, malformed
from torchdec.transport.elastic import ElasticTransport
from torchdec.transport.handshake import agree, require_same
from torchdec.transport.header import HEADER_BYTES, Header, Purpose
from torchdec.transport.membership import Edge
from torchdec.transport.process_group import choose_device, group_timeout, rank_and_size
from torchdec.transport.rendezvous import Settings, open_transport
from torchdec.transport.roll_call import Arrival, RollCall
from torchdec.transport.secret import Secret
from torchdec.transport.shapes import fits, unexpected
from torchdec.transport.transport import Transport
from torchdec.transport.tree import Tree, is_finite
