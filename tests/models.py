"""Models, reference values and shorthands that several test files use."""

import json
from pathlib import Path

import numpy as np
from hypothesis import strategies
from pytest import approx
from scipy.integrate import solve_ivp

from fidcheck import Monitor, check

DATA = Path(__file__).parent / "data"
QUADRATIC, POLAR, NRHO = (json.loads((DATA / f"{name}.json").read_text()) for name in ("quadratic", "polar", "nrho"))
HALO = [case for key, case in NRHO.items() if key.startswith("t=")]
MOMENTS = ("smdm", "esmd", "mcr", "esmdole")
SECOND_ORDER = (*MOMENTS, "wussos", "wussolc", "skewness", "kurtosis")

generators = strategies.integers(0, 2**32).map(np.random.default_rng)
sizes = strategies.integers(1, 4)


def quadratic(G, G2, mean=0.0, value=0.0):
    G, G2 = np.asarray(G), np.asarray(G2)
    return lambda x: value + G @ (x - mean) + 0.5 * G2 @ (x - mean) @ (x - mean)


def polar(x):
    return np.stack([x[..., 0] * np.cos(x[..., 1]), x[..., 0] * np.sin(x[..., 1])], axis=-1)


def three_body(t, state):
    x, y, z, u, v, w = state.T
    mu = NRHO["mu"]
    earth = (1 - mu) * ((x + mu) ** 2 + y * y + z * z) ** -1.5
    moon = mu * ((x - 1 + mu) ** 2 + y * y + z * z) ** -1.5
    pull = earth + moon
    return np.array([u, v, w, x + 2 * v - earth * (x + mu) - moon * (x - 1 + mu), y - 2 * u - pull * y, -pull * z]).T


def halo_flow(x, dt, tolerance=1e-12):
    """For one state or a batch, real or complex."""

    def rate(t, flat):
        return three_body(t, flat.reshape(x.shape)).ravel()

    return solve_ivp(rate, (0, dt), x.ravel(), "DOP853", rtol=tolerance, atol=tolerance / 100).y[:, -1].reshape(x.shape)


def covariance(rng, n):
    factor = rng.standard_normal((n, n)) + 2 * np.eye(n)
    return factor @ factor.T + 0.1 * np.eye(n)


def invertible(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0] * rng.uniform(0.3, 3, n)


def random_quadratic(rng, n, m, bend=0.3):
    G2 = bend * rng.standard_normal((m, n, n))
    return rng.standard_normal((m, n)), G2 + G2.transpose(0, 2, 1)


def gauss_hermite(n, order):
    """Standard Gaussian nodes, (N, n), and weights, exact for polynomials of degree below 2 · order."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    index = np.indices((order,) * n).reshape(n, -1).T
    return nodes[index], (weights / weights.sum())[index].prod(axis=1)


def values(report, names):
    return {name: getattr(report, name) for name in names}


def same_as_check(record, *case):
    return values(record, MOMENTS) == approx(values(check(*case), MOMENTS), rel=1e-4, abs=1e-12)


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def quiet(**options):
    return Monitor(on_alert=None, **options)
