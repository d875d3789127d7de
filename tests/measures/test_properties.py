"""What must hold for any model."""

import numpy as np
import pytest
from hypothesis import given
from models import (
    MOMENTS,
    SECOND_ORDER,
    covariance,
    gauss_hermite,
    generators,
    invertible,
    quadratic,
    random_quadratic,
    sizes,
    values,
)
from pytest import approx

from fidcheck import MonteCarlo, SecondOrder, Unscented, check

methods = pytest.mark.parametrize(
    "method", [SecondOrder(), Unscented(), MonteCarlo(500)], ids=lambda method: type(method).__name__
)


def smooth(rng, n, m):
    linear, inner = rng.standard_normal((2, m, n))
    return lambda x: x @ linear.T + np.sin(0.3 * x @ inner.T + 1)


def computed(report):
    return {name: value for name, value in values(report, (*SECOND_ORDER, "wussadl")).items() if value is not None}


@methods
@given(generators, sizes, sizes)
def test_a_linear_map_is_perfect(method, rng, n, m):
    G, mean = rng.standard_normal((m, n)), rng.standard_normal(n)
    report = check(lambda x: G @ x + 1, mean, covariance(rng, n), covariance(rng, m), method=method, measures="all")
    found = computed(report)
    assert found == approx({**dict.fromkeys(found, 0), "esmd": m, "mcr": 1}, abs=1e-8)
    assert report.status == "ok"


@methods
@given(generators, sizes, sizes)
def test_no_measure_moves_with_the_units(method, rng, n, m):
    g, mean, P, Q = smooth(rng, n, m), rng.standard_normal(n), covariance(rng, n), covariance(rng, m)
    a, b = 10.0 ** rng.integers(-9, 9, n), 10.0 ** rng.integers(-9, 9, m)
    options = {"method": method, "measures": "all", "vectorized": True}
    scaled = check(lambda x: b * g(x / a), a * mean, P * np.outer(a, a), Q * np.outer(b, b), **options)
    assert computed(scaled) == approx(computed(check(g, mean, P, Q, **options)), rel=1e-4, abs=1e-7)


@methods
@given(generators, sizes, sizes)
def test_no_measure_moves_under_an_affine_map_of_the_output(method, rng, n, m):
    g, mean, P, Q = smooth(rng, n, m), rng.standard_normal(n), covariance(rng, n), covariance(rng, m)
    B, options = invertible(rng, m), {"method": method, "measures": "all", "vectorized": True}
    mapped = check(lambda x: g(x) @ B.T + 3, mean, P, B @ Q @ B.T, **options)
    assert computed(mapped) == approx(computed(check(g, mean, P, Q, **options)), rel=1e-4, abs=1e-7)


@given(generators, sizes, sizes)
def test_second_order_does_not_move_under_an_affine_map_of_the_input(rng, n, m):
    g, mean, P, Q = smooth(rng, n, m), rng.standard_normal(n), covariance(rng, n), covariance(rng, m)
    B = invertible(rng, n)
    mapped = check(lambda y: g(np.linalg.solve(B, y - 3)), B @ mean + 3, B @ P @ B.T, Q, measures="all")
    plain = check(g, mean, P, Q, measures="all")
    assert values(mapped, SECOND_ORDER) == approx(values(plain, SECOND_ORDER), rel=1e-4, abs=1e-7)


@given(generators, sizes, sizes)
def test_orderings(rng, n, m):
    case = smooth(rng, n, m), rng.standard_normal(n), covariance(rng, n), covariance(rng, m)
    report, sampled = check(*case, measures="all"), check(*case, method=MonteCarlo(500), vectorized=True)
    assert report.smdm <= report.esmdole
    assert sampled.smdm <= sampled.esmdole
    assert report.wussos <= report.wussolc * (1 + 1e-12)
    assert report.min_kurtosis <= report.kurtosis + 1e-12


@given(generators, sizes, sizes)
def test_a_quadratic_map_by_quadrature(rng, n, m):
    (G, G2), P, Q = random_quadratic(rng, n, m), covariance(rng, n), covariance(rng, m)
    g, (nodes, weights) = quadratic(G, G2), gauss_hermite(n, 3)
    z = np.array([g(x) for x in nodes @ np.linalg.cholesky(P).T])
    mean, lincov = weights @ z, G @ P @ G.T + Q
    true = (z - mean).T * weights @ (z - mean) + Q
    log_ratio = np.linalg.slogdet(lincov)[1] - np.linalg.slogdet(true)[1]
    divergence = (np.trace(np.linalg.solve(lincov, true + np.outer(mean, mean))) - m + log_ratio) / 2

    report = check(g, np.zeros(n), P, Q)
    assert report.esmd == approx(2 * divergence + m - log_ratio, rel=1e-6)
    assert report.wussadl < 1e-8
    w = np.array(report.directions["mcr"])
    assert (w @ true @ w) / (w @ lincov @ w) == approx(report.mcr, rel=1e-6)
    assert all(np.isfinite(list(values(report, MOMENTS).values())))


@given(generators, sizes, sizes)
def test_each_direction_shows_its_maximum_and_no_other_beats_it(rng, n, m):
    (G, G2), P, Q = random_quadratic(rng, n, m), covariance(rng, n), covariance(rng, m)
    report = check(None, np.zeros(n), P, Q, G, G2, measures="all")
    S, S1 = np.linalg.cholesky(P), np.linalg.cholesky(G @ P @ G.T + Q)
    nodes, weights = gauss_hermite(n, 5)
    z = np.array([quadratic(G, G2)(x) for x in nodes @ S.T])
    z -= weights @ z

    def shape(w):
        second, third, fourth = (weights @ (z @ w) ** k for k in (2, 3, 4))
        variance = second + w @ Q @ w
        excess = (fourth - 3 * second**2) / variance**2
        return {"skewness": third / variance**1.5, "kurtosis": excess, "min_kurtosis": excess}

    def stretch(d):
        d = d / np.linalg.norm(np.linalg.solve(S, d))
        change = np.linalg.solve(S1, G2 @ d)
        return {"wussos": np.linalg.norm(change @ d), "wussolc": np.linalg.norm(change @ S)}

    for evaluate, size in [(shape, m), (stretch, n)]:
        sampled = [evaluate(direction) for direction in rng.standard_normal((100, size))]
        for name in sampled[0]:
            best, sign = getattr(report, name), -1 if name == "min_kurtosis" else 1
            assert evaluate(np.array(report.directions[name]))[name] == approx(best, rel=1e-7, abs=1e-11)
            assert max(sign * each[name] for each in sampled) <= sign * best + 1e-9


def test_the_direction_of_wussadl_is_a_sigma_of_the_state_that_bends():
    report = check(lambda x: [x[0], x[1] + 0.01 * x[1] ** 3], [0, 0], np.diag([9, 4]))
    assert report.wussadl == approx(0.01 * 3 * 4, rel=1e-4)
    assert report.directions["wussadl"] == approx((0, 2), abs=1e-6)
