import math

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

from torch_sso.confidence import MSPS, SPS, GaussianEllipsoid

TRUTH, MEAN = torch.tensor([-1.0, 2.0], dtype=torch.float64), torch.tensor([1.0, -1.0], dtype=torch.float64)
METHODS = {
    "MSPS": lambda x, y, **o: MSPS(x, y, MEAN[: x.shape[1]], **o),
    "SPS": SPS,
    "ellipsoid": GaussianEllipsoid,
}
NOISES = {
    "gaussian": torch.randn,
    "cauchy": lambda n: torch.empty(n).cauchy_(),
    "biased": lambda n: torch.empty(n).exponential_() + 4,
    "signs": lambda n: 0.1 * torch.randn(n).sign().double(),
}


def sample(count, noise="gaussian", inputs="gaussian", size=2):
    spread = torch.randn(count, size)
    x = MEAN[:size] + (spread.sign() if inputs == "signs" else spread)
    return x, x @ TRUTH[:size] + NOISES[noise](count)


def coverage(method, *setting, size=2, trials=1000):
    regions = (METHODS[method](*sample(*setting, size=size), confidence=0.8) for _ in range(trials))
    return sum(bool(region.contains(TRUTH[:size])) for region in regions) / trials


@pytest.mark.parametrize("count", [15, 50])
@pytest.mark.parametrize(
    "method, noise, inputs, size",
    [
        ("MSPS", "biased", "gaussian", 2),
        ("MSPS", "signs", "signs", 1),
        ("MSPS", "signs", "signs", 2),
        ("SPS", "cauchy", "gaussian", 2),
        ("SPS", "signs", "signs", 1),
        ("ellipsoid", "gaussian", "gaussian", 2),
    ],
)
def test_coverage_is_nominal(method, noise, inputs, size, count):
    error = math.sqrt(0.8 * 0.2 / 1000)
    assert coverage(method, count, noise, inputs, size=size) == pytest.approx(0.8, abs=3.3 * error)


@pytest.mark.parametrize("method", ["SPS", "ellipsoid"])
def test_the_other_two_fail_under_biased_noise(method):
    assert coverage(method, 50, "biased", trials=100) < 0.1


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("method", ["MSPS", "SPS"])
def test_p_values_match_the_plain_sums(method, standardize):
    (x, y), points = sample(20), TRUTH + 0.4 * torch.randn(50, 2).double()
    region = METHODS[method](x, y, generator=torch.Generator().manual_seed(3), standardize=standardize)
    signs = 2.0 * torch.randint(2, (99, 20), generator=torch.Generator().manual_seed(3)).double() - 1
    weights = x - MEAN if method == "MSPS" else x
    if standardize:
        weights = weights @ torch.from_numpy(scipy.linalg.sqrtm((weights.T @ weights).numpy())).inverse()
    for point, value in zip(points, region.p_value(points)):
        residuals = y - x @ point
        terms = weights * (residuals - residuals.mean() * (standardize and method == "MSPS"))[:, None]
        exceeding = ((signs @ terms).norm(dim=1) > terms.sum(0).norm()).sum().item()
        assert value.item() == (exceeding + 1) / 100 and region.contains(point) == (exceeding >= 5)


@pytest.mark.parametrize("origin, unit", [(2000.0, 1.0), (0.0, 1e-5), (1e6, 1e3)])
@pytest.mark.parametrize("method", ["MSPS", "SPS"])
def test_a_columns_origin_and_unit_do_not_matter(method, origin, unit):
    other, column, noise = torch.randn(3, 100, dtype=torch.float64)
    slopes, values = torch.linspace(-1, 2, 31, dtype=torch.float64), []
    for shift, scale in ((0.0, 1.0), (origin, unit)):
        generator, moved = torch.Generator().manual_seed(0), shift + scale * column
        if method == "SPS":
            region = SPS(torch.stack([1 + 0 * other, moved], 1), column / 2 + noise, generator=generator)
            first = -slopes * shift / scale
        else:
            region = MSPS(torch.stack([other, moved], 1), column / 2 + noise, [0, shift], generator=generator)
            first = 0 * slopes
        values.append(region.p_value(torch.stack([first, slopes / scale], 1)))
    assert torch.equal(*values) and values[0][13:18].max() > 0.05 >= values[0][[5, 25]].max()


def test_dependent_columns_bound_what_they_can():
    column = torch.randn(40, dtype=torch.float64)
    region = SPS(torch.stack([column, 2 * column, 0 * column], 1), column + 0.1 * torch.randn(40))
    values = region.p_value([[1.0, 0, 0], [-5, 3, 7], [2, 0, 0]])
    assert values[0] == values[1] > values[2] == 0.01


def test_the_ellipsoid_is_students_interval_for_one_parameter():
    values = torch.randn(12).double()
    expected = scipy.stats.ttest_1samp(values.numpy(), 0.3)
    region = GaussianEllipsoid(torch.ones(12), values)
    assert region.intervals()[0] == pytest.approx(tuple(expected.confidence_interval()))
    assert region.p_value(0.3).item() == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("method", METHODS)
def test_regions_shrink_as_observations_grow(method):
    grid = TRUTH + torch.cartesian_prod(*[torch.linspace(-1, 1, 101)] * 2)
    areas = [METHODS[method](*sample(count)).contains(grid).sum() for count in (30, 300, 3000)]
    assert areas[0] > 2 * areas[1] > 4 * areas[2] > 0


def test_intervals_agree_with_contains_in_every_shape():
    grid, shapes = torch.linspace(-40, 40, 4001, dtype=torch.float64) + math.pi / 1000, set()
    for trial in range(150):
        x, y = sample(4 + trial % 12, "biased", "signs" if trial % 4 == 0 else "gaussian", size=1)
        region = METHODS["SPS" if trial % 5 == 0 else "MSPS"](x, y, confidence=0.8)
        pieces, inside = region.intervals(), torch.zeros(len(grid), dtype=torch.bool)
        for low, high in pieces:
            inside |= (low < grid) & (grid < high)
        assert torch.equal(inside, region.contains(grid))
        shapes |= {
            "several" if len(pieces) > 1 else "one",
            "bounded" if np.isfinite(pieces).all() else "unbounded",
        }
    assert shapes == {"several", "one", "bounded", "unbounded"}


@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, (100, 5)),
        ({"confidence": 0.975}, (120, 3)),
        ({"confidence": 2 / 3}, (102, 34)),
        ({"M": 40}, (40, 2)),
        ({"M": 7, "q": 2}, (7, 2)),
    ],
)
def test_m_and_q_give_the_confidence_exactly(options, expected):
    region = SPS(*sample(10), **options)
    assert (region.M, region.q) == expected and region.confidence == pytest.approx(1 - region.q / region.M)


def test_any_container_gives_the_same_region_of_a_size_independent_of_the_data():
    x, y = sample(20)
    points = torch.randn(3, 4, 2)
    values = [
        SPS(convert(x), convert(y), generator=torch.Generator().manual_seed(0)).p_value(convert(points))
        for convert in (torch.clone, torch.Tensor.numpy, torch.Tensor.tolist)
    ]
    assert (
        values[0].shape == (3, 4) and torch.equal(values[0], values[1]) and torch.equal(values[0], values[2])
    )
    sizes = [
        sum(value.numel() for value in vars(SPS(*sample(count))).values() if torch.is_tensor(value))
        for count in (20, 50_000)
    ]
    assert sizes[0] == sizes[1]


X, Y = [[1.0, 2.0], [2.0, 1.0], [0.0, 1.0]], [1.0, 2.0, 4.0]


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: SPS(X, Y[:2]), "outputs must have shape"),
        (lambda: SPS([[1.0], [1.0, 2.0]], Y[:2]), "equal length"),
        (lambda: SPS(X, [1, math.nan, 2]), r"finite.*\(1,\)"),
        (lambda: SPS(X, Y, confidence=95), "confidence"),
        (lambda: SPS(X, Y, confidence=0.95, M=30), "multiple of 20"),
        (lambda: SPS(X, Y, confidence=0.95, M=10, q=1), "contradicts"),
        (lambda: SPS(X, Y, M=10, q=10), "larger M"),
        (lambda: SPS(X, Y).contains([1.0, 2.0, 3.0]), "points"),
        (lambda: SPS(X, Y).intervals(), "one parameter"),
        (lambda: MSPS(X, Y), "input_mean"),
        (lambda: MSPS(X, Y, [0.0] * 3), "input_mean"),
        (lambda: GaussianEllipsoid(X, Y, 1.0), "confidence"),
        (lambda: GaussianEllipsoid(X[:2], Y[:2]), "Too few"),
        (lambda: GaussianEllipsoid([[1, 2], [2, 4], [3, 6]], Y), "collinear"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
