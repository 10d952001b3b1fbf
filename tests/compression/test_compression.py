import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec
from torchdec import PPS, Cast, Dithering, Int8, LowBit, RandK, TopK
from torchdec.compression import bits, sampling


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def round_trip(compressor, x, seed=0):
    return compressor.decode(compressor.encode(x, seeded(seed)), x)


@given(st.integers(0, 40), st.integers(1, 50), st.integers(1, 3))
def test_packing_is_tight_and_reversible(width, count, rows):
    values = torch.randint(2**width, (rows, count), generator=seeded())
    values[0, 0] = 2**width - 1
    packed = bits.pack(values, width)
    assert (packed.dtype, packed.shape) == (torch.uint8, (rows, math.ceil(count * width / 8)))
    assert torch.equal(bits.unpack(packed, width, count), values)


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize(("n", "samples"), [(20, 1), (20, 7), (700, 12)])
def test_pps_is_unbiased_and_has_the_stated_error(n, samples, simplex):
    g = torch.randn(n, dtype=torch.float64) ** 3
    g = g.abs() / g.abs().sum() if simplex else g
    trials = 10_000
    q = round_trip(PPS(samples=samples, simplex=simplex), g.expand(trials, n))
    plus, minus = g.clamp(min=0).sum(), g.clamp(max=0).sum()
    stated = (plus**2 + minus**2 - g.square().sum()).item() / samples
    assert (q - g).square().sum(1).mean().item() == pytest.approx(stated, rel=0.04)
    # The mean of unbiased draws has 1/trials of their squared error.
    assert (q.mean(0) - g).square().sum() < 4 * stated / trials


@given(st.integers(1, 70_000), st.integers(1, 300), st.sampled_from([torch.float32, torch.float64]))
def test_a_pps_message_is_two_floats_and_packed_indices(n, samples, dtype):
    x = torch.randn(2, n, generator=seeded(), dtype=dtype)
    index_bits = math.ceil(math.log2(n))
    message = PPS(samples=samples).encode(x, seeded())
    assert message[0].nbytes == 2 * dtype.itemsize + math.ceil(2 * samples * index_bits / 8)
    message = PPS(samples=samples, simplex=True).encode(x.softmax(1), seeded())
    assert message[0].nbytes == math.ceil(samples * index_bits / 8)


@given(st.integers(1, 3000), st.integers(1, 64), st.integers(0, 99))
def test_pps_keeps_signs_support_and_both_norms(n, samples, seed):
    x = torch.randn(3, n, generator=seeded(seed)) * (torch.rand(3, n, generator=seeded(seed)) < 0.3)
    q = round_trip(PPS(samples=samples), x, seed)
    assert ((q == 0) | (q.sign() == x.sign())).all()
    for bounds in ((0, None), (None, 0)):
        torch.testing.assert_close(q.clamp(*bounds).sum(1), x.clamp(*bounds).sum(1))


@given(st.integers(16, 200), st.integers(0, 99), st.booleans())
def test_sampling_is_the_inverse_of_the_cumulative_sum(n, seed, as_on_a_gpu):
    x = torch.randn(2, n, generator=seeded(seed), dtype=torch.float64)
    points = torch.rand(2, 2, 30, generator=seeded(seed), dtype=torch.float64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_SLAB", 4)
        if as_on_a_gpu:
            patch.setattr(sampling, "_interpolate", sampling._bisect)
        norms, indices = sampling.sample(x, points)
    # The entries count in the order of the fold: by column, then by layer.
    order = (torch.arange(n) % math.ceil(n / 8)).argsort(stable=True)
    cumulative = torch.stack([x, -x], 1).clamp(min=0)[..., order].cumsum(2)
    torch.testing.assert_close(norms, cumulative[..., -1])
    assert torch.equal(
        indices, order[torch.searchsorted(cumulative, points * cumulative[..., -1:])]
    )


def test_fraction_is_twice_the_samples_over_the_length():
    x = torch.randn(1, 1000)
    assert torch.equal(round_trip(PPS(fraction=0.05), x), round_trip(PPS(samples=25), x))


def test_each_row_may_have_its_own_generator():
    x, pps = torch.randn(3, 50), PPS(samples=5)
    together = pps.encode(x, [seeded(row) for row in range(3)])
    for row in range(3):
        assert torch.equal(together[row : row + 1], pps.encode(x[row : row + 1], seeded(row)))


def test_pps_reaches_entries_beyond_two_to_the_24():
    x = torch.zeros(1, 2**24 + 5)
    x[0, -1], x[0, -2] = 1.0, -2.0
    assert torch.equal(round_trip(PPS(samples=4), x), x)


@given(st.integers(1, 600), st.integers(1, 700))
def test_top_k_keeps_the_largest_entries(n, k):
    x, kept = torch.randn(2, n, generator=seeded()), min(n, k)
    threshold = x.abs().sort(dim=1).values[:, -kept, None]
    assert torch.equal(round_trip(TopK(k), x), x * (x.abs() >= threshold))
    assert TopK(k).encode(x)[0].nbytes == 4 * kept + math.ceil(kept * math.ceil(math.log2(n)) / 8)


@pytest.mark.parametrize(("n", "k"), [(20, 1), (20, 7), (33, 32)])
def test_rand_k_is_unbiased_and_has_the_stated_error(n, k):
    g, trials = torch.randn(n, dtype=torch.float64), 10_000
    q = round_trip(RandK(k), g.expand(trials, n))
    assert (q.count_nonzero(dim=1) == k).all()
    stated = (n / k - 1) * g.square().sum().item()
    assert (q - g).square().sum(1).mean().item() == pytest.approx(stated, rel=0.05)
    assert (q.mean(0) - g).square().sum() < 5 * stated / trials


@pytest.mark.parametrize(("levels", "p"), [(1, math.inf), (3, 2), (7, math.inf), (100, 1)])
def test_dithering_is_unbiased_with_the_variance_of_random_rounding(levels, p):
    g, trials = torch.randn(300, dtype=torch.float64), 3000
    unit = torch.cat([block.norm(p).expand(len(block)) for block in g.split(256)]) / levels
    chance = (g / unit) % 1
    stated = (unit**2 * chance * (1 - chance)).sum().item()
    q = round_trip(Dithering(levels, p=p), g.expand(trials, -1))
    assert (q - g).square().sum(1).mean().item() == pytest.approx(stated, rel=0.02)
    assert (q.mean(0) - g).square().sum() < 2 * stated / trials
    size = 2 * 8 + math.ceil(300 * math.ceil(math.log2(2 * levels + 1)) / 8)
    assert Dithering(levels, p=p).encode(g[None]).nbytes == size


@given(st.integers(1, 1100), st.sampled_from([1e-20, 1.0, 1e20]))
def test_int8_errs_by_half_a_step_of_its_block(n, scale):
    x = scale * torch.randn(2, n, generator=seeded()) ** 3
    assert Int8().encode(x)[0].nbytes == n + 4 * math.ceil(n / 256)
    for q, block in zip(round_trip(Int8(), x).split(256, 1), x.split(256, 1), strict=True):
        assert ((q - block).abs() <= block.abs().amax(1, keepdim=True) / 253.9).all()


@pytest.mark.parametrize(("width", "error"), [(1, 0.3634), (2, 0.1188), (4, 0.01154)])
def test_low_bits_have_the_error_of_maxs_quantizer(width, error):
    x = torch.randn(1, 1 << 17, generator=seeded())
    assert (round_trip(LowBit(width), x) - x).square().mean() == pytest.approx(error, rel=0.04)


@given(st.integers(1, 1100), st.sampled_from([1, 2, 4]), st.sampled_from([1e-20, 1.0, 1e15]))
def test_low_bits_are_packed_and_err_by_less_than_the_block(n, width, scale):
    x = scale * torch.randn(2, n, generator=seeded()) ** 5
    assert LowBit(width).encode(x)[0].nbytes == math.ceil(n * width / 8) + 2 * math.ceil(n / 256)
    error = round_trip(LowBit(width), x) - x
    for part, block in zip(error.double().split(256, 1), x.double().split(256, 1), strict=True):
        assert (part.norm(dim=1) < block.norm(dim=1)).all()


LOSSY = [PPS(samples=3), TopK(2), RandK(fraction=0.3), Dithering(1), Int8(), LowBit(1)]


@pytest.mark.parametrize("compressor", LOSSY, ids=repr)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
def test_zeros_are_sent_as_zeros(compressor, dtype):
    x = torch.zeros(2, 9, dtype=dtype)
    assert torch.equal(round_trip(compressor, x), x)


@pytest.mark.parametrize("compressor", [c for c in LOSSY if type(c) is not RandK], ids=repr)
def test_a_nan_is_not_hidden(compressor):
    assert round_trip(compressor, torch.tensor([[1.0, math.nan, -1.0]])).isnan().any()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_cast_rounds_as_torch_does(dtype):
    x = torch.randn(2, 9)
    assert Cast(dtype).encode(x, None).nbytes == x.nbytes // 2
    assert torch.equal(round_trip(Cast(dtype), x), x.to(dtype).float())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (PPS, "exactly one of"),
        (lambda: PPS(3, 0.1), "exactly one of"),
        (lambda: PPS(samples=0), "samples must be"),
        (lambda: PPS(0.05), "samples must be a whole number"),
        (lambda: PPS(fraction=5), "at most 1"),
        (lambda: PPS(fraction=math.nan), "fraction must be"),
        (lambda: PPS(2).encode(torch.ones(4)), r"\[nodes, n\]"),
        (lambda: PPS(2).encode(torch.ones(3, 4), [seeded()]), "1 generators for 3 rows"),
        (lambda: PPS(2, simplex=True).encode(torch.ones(1, 4)), "sum to 1"),
        (lambda: PPS(2, simplex=True).encode(torch.tensor([[2.0, -1.0]])), "non-negative"),
        (TopK, "TopK takes exactly one of k= and fraction="),
        (lambda: RandK(0.1), "k must be a whole number"),
        (lambda: RandK(fraction=0), "fraction must be above zero"),
        (lambda: Dithering(0), "levels must be"),
        (lambda: Dithering(128), "at most 127"),
        (lambda: Dithering(p=0.5), "p must be 1 or more"),
        (lambda: LowBit(3), "bits must be 1, 2 or 4"),
        (lambda: Cast(torch.int8), "Cast takes one of"),
    ],
)
def test_bad_compressor_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("seed", range(12))
def test_low_bits_in_an_optimizer_treat_each_block_of_a_tensor_by_itself(seed):
    draws = torch.Generator().manual_seed(seed)
    sizes = torch.randint(1, 40, (8,), generator=draws)
    x = torch.randn(3, int(sizes.sum()), generator=draws, dtype=torch.float64)
    x *= torch.repeat_interleave(10.0 ** torch.randint(-9, 9, (8,), generator=draws), sizes)
    bits, ends = (1, 2, 4)[seed % 3], sizes.cumsum(0).tolist()
    compressor = torchdec.LowBit(bits, block=16, small=9)
    codec, size = torchdec.compression.fitted(compressor, slice(0, ends[-1]), ends, False, x)
    message = codec.encode(x, None)
    assert message.shape == (3, size)
    expected = []
    for tensor, end in zip(x.split(sizes.tolist(), 1), ends, strict=True):
        cuts = range(16 - (end - tensor.shape[1]) % 16, tensor.shape[1], 16)
        if tensor.shape[1] <= 9:
            expected.append(tensor.bfloat16().double())
        else:
            blocks = tensor.tensor_split(list(cuts), 1)
            expected += [compressor.decode(compressor.encode(b), b) for b in blocks]
    torch.testing.assert_close(codec.decode(message, x), torch.cat(expected, 1), atol=0, rtol=1e-2)
