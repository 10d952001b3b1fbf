"""Reducing a vector over the nodes: by gossip, by gossip edge by edge, or to the exact mean."""

from torchdec.exchange.bucket import bucket_size, join
from torchdec.exchange.channel import Channel, channel_for, open_gossip, reducer_of
from torchdec.exchange.chunk_codec import is_dense
from torchdec.exchange.edges import EdgeReducer
from torchdec.exchange.exact import ExactMean
from torchdec.exchange.finite import find_nan
from torchdec.exchange.gossip import GossipReducer
from torchdec.exchange.host_copies import Download, download, uploads
from torchdec.exchange.hosts import host_mean
from torchdec.exchange.masked import MaskedMean
from torchdec.exchange.mean import Cost, MeanReducer
from torchdec.exchange.quantized import QuantizedReducer
from torchdec.exchange.reducer import Reducer, Result, Sink, Source
from torchdec.exchange.wire import Coding, Wire
