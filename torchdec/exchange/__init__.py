"""Rounds with the neighbours: from a vector to its messages, and from those to `(W − I)x`."""

from torchdec.exchange.bucket import Bucket, bucket_size
from torchdec.exchange.channel import Channel, channel_for, exchange_of, open_exchange
from torchdec.exchange.download import Download, download
from torchdec.exchange.edge_exchange import EdgeExchange
from torchdec.exchange.exchange import Exchange
from torchdec.exchange.finite import find_nan
from torchdec.exchange.quantized import QuantizedExchange
from torchdec.exchange.tree_exchange import TreeExchange
