"""`cdf` and `quantile` against sums in many digits."""

import math

import mpmath
import numpy as np
import pytest

import dkde
import naive


def mass_below(kernel, t):
    if kernel == "gaussian":
        return mpmath.ncdf(t)
    if kernel == "exponential":
        return mpmath.exp(t) / 2 if t < 0 else 1 - mpmath.exp(-t) / 2
    t = min(max(t, -1), 1)
    shapes = {
        "epanechnikov": 3 * t - t**3,
        "cosine": 2 * mpmath.sin(mpmath.pi * t / 2),
        "linear": 4 * t - 2 * t * abs(t),
    }
    return 0.5 + shapes.get(kernel, 2 * t) / 4


@mpmath.workdps(60)
def folded_cdf(points, weights, h, kernel, value, bounds, periodic):
    low, high = map(mpmath.mpf, bounds)
    if math.isinf(low):
        intervals = [(low, value), (2 * high - value, mpmath.inf)]
    else:
        shifts = [0] if math.isinf(high) else [turn * (high - low) * (2 - periodic) for turn in range(-9, 10)]
        intervals = [((low if periodic else 2 * low - value) + shift, value + shift) for shift in shifts]
    terms = (
        weight * (mass_below(kernel, (stop - mpmath.mpf(point)) / h) - mass_below(kernel, (start - point) / h))
        for point, weight in zip(points.tolist(), weights.tolist(), strict=True)
        for start, stop in intervals
        if start < stop
    )
    return float(mpmath.fsum(terms) / weights.sum())


@pytest.mark.parametrize("kernel", naive.KERNELS)
@pytest.mark.parametrize(
    ("bounds", "periodic"),
    [((-np.inf, np.inf), 0), ((0, np.inf), 0), ((-np.inf, 3), 0), ((0, 3), 0), ((0, 3), 1), ((-90, 3), 1)],
)
@pytest.mark.parametrize("h", [0.004, 0.3])
def test_cdf_has_its_digits_and_quantile_inverts_it(kernel, bounds, periodic, h, rng):
    points, weights = np.append(rng.uniform(0.1, 1, 9), [2.9, 3]), 10 ** rng.uniform(-3, 3, 11)
    values = np.concatenate([points[:4] + h / 3, [points.min() - 0.99 * h, 1e-9, 0.05, 2, 2.99]]).clip(1e-9)
    truth = np.array([folded_cdf(points, weights, h, kernel, value, bounds, periodic) for value in values.tolist()])
    for eps in 0, 0.1:
        kde = dkde.DynamicKDE(
            points, h, kernel=kernel, weights=weights, eps=eps, bounds=bounds, periodic=bool(periodic)
        )
        np.testing.assert_allclose(kde.cdf(values), truth, eps / 100 + 1e-10, 1e-50)
        np.testing.assert_allclose(kde.cdf(values, upper=True), 1 - truth, eps / 100, 1e-10)
        shares = np.append(rng.random(20), [1e-5, 1 - 1e-5])
        np.testing.assert_allclose(kde.cdf(kde.quantile(shares)), shares, 1e-7)


@pytest.mark.parametrize("kernel", naive.KERNELS)
@pytest.mark.parametrize("bounds", [(0, None), (0, 2)])
def test_next_to_a_bound(kernel, bounds):
    kde = dkde.DynamicKDE([0.5, 0.9], 1.0, bounds=bounds, kernel=kernel)
    assert kde.cdf(1e-17) == pytest.approx(1e-17 * kde.pdf(0.0), 1e-5, 0)
    assert kde.quantile(1e-17) == pytest.approx(1e-17 / kde.pdf(0.0), 1e-5, 0)


def test_at_the_edge_of_a_kernel_that_is_far_from_the_others():
    kde = dkde.DynamicKDE([0, 1e10, 1e10], 1.0, kernel="tophat")
    np.testing.assert_allclose(kde.cdf([-1 + 5e-7, -1 + 3e-6]), [5e-7 / 6, 3e-6 / 6], 1e-3)


def test_a_gap_is_left_only_for_the_share_that_it_holds():
    kde = dkde.DynamicKDE([0, 10.0], 1.0, kernel="tophat", weights=[1e-12, 1], eps=0)
    assert kde.quantile(1e-8) == pytest.approx(9 + 2e-8, abs=1e-10)
    circle = dkde.DynamicKDE([9.9, 5.0], 0.5, kernel="tophat", eps=0, bounds=(0, 10), periodic=True)
    assert circle.quantile([0.2, 0.7]) == pytest.approx([0.4, 5.5])


@pytest.mark.parametrize("kernel", naive.KERNELS)
def test_a_point_on_the_bound(kernel):
    kde = dkde.DynamicKDE([0.0], 1.0, kernel=kernel, eps=0, bounds=(0, None))
    assert kde.cdf(1e-12) == pytest.approx(1e-12 * kde.pdf(0.0), 1e-10, 0)
