"""Compressors, which make messages smaller."""

from torchdec.compression.cast import Cast
from torchdec.compression.pps import PPS
from torchdec.compression.protocol import Compressor

__all__ = ["PPS", "Cast", "Compressor"]
