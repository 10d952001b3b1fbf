"""Compressors, which turn vectors into smaller messages and back."""

from torchdec.compression import bits
from torchdec.compression.blocks import Blocks, Rows, indices
from torchdec.compression.cast import Cast
from torchdec.compression.codec import Codec, codec_of, out_of_range
from torchdec.compression.distortion import Distortion, measure_distortion
from torchdec.compression.low_bit import PRECISE, LowBit, Quantizer, fitted, tensors_in
from torchdec.compression.pps import PPS
from torchdec.compression.protocol import Compressor
from torchdec.compression.quantize import Dithering, Int8
from torchdec.compression.sparse import RandK, TopK
