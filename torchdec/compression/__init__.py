"""Compressors, which make messages smaller."""

from torchdec.compression.cast import Cast
from torchdec.compression.pps import PPS
from torchdec.compression.protocol import Compressor
from torchdec.compression.quantize import Dithering, Int8
from torchdec.compression.sparse import RandK, TopK

__all__ = ["PPS", "Cast", "Compressor", "Dithering", "Int8", "RandK", "TopK"]
