"""What fidcheck costs, as ratios measured in one run.

    python benchmarks/speed.py

The two rows that compare with PyEst need the ``benchmark`` extra.
"""

import compileall
import json
import os
import statistics
import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

# Threads only add noise at these sizes. This has to come before numpy.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from cases import jacobian, rk4
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.integrate import solve_ivp

import fidcheck

HALO = json.loads((Path(__file__).parents[1] / "tests/data/nrho.json").read_text())
GM, DT = 398600.4418, 10.0
X0 = np.array([7000.0, 0, 0, 0, 7.5, 1.0])
P0 = np.diag([1e-2] * 3 + [1e-8] * 3)


def gravity(x):
    return np.concatenate([x[3:], -GM * x[:3] / np.linalg.norm(x[:3]) ** 3])


def gravity_batch(x):
    r = x[..., :3]
    return np.concatenate([x[..., 3:], -GM * r / (r * r).sum(axis=-1, keepdims=True) ** 1.5], axis=-1)


def scalar_model(x, dt=DT, substeps=1):
    return rk4(gravity, x, dt, substeps)


def batch_model(x, dt=DT, substeps=1):
    return rk4(gravity_batch, x, dt, substeps)


def station(x):
    return np.sqrt(((x[..., :3] - 1000.0) ** 2).sum(axis=-1, keepdims=True))


def best_times(*works, rounds=15, repeat=1):
    """Seconds for each, taking turns so that all meet the same machine."""
    times = np.zeros((rounds, len(works)))
    for row in times:
        for k, work in enumerate(works):
            start = time.perf_counter()
            for _ in range(repeat):
                work()
            row[k] = (time.perf_counter() - start) / repeat
    return times.min(axis=0)


def ukf(model):
    kf = UnscentedKalmanFilter(6, 1, DT, station, model, MerweScaledSigmaPoints(6, 0.1, 2.0, -3.0))
    kf.x, kf.P, kf.Q = X0.copy(), P0.copy(), 1e-6 * P0
    return kf


def monitor_cost(model, repeat=8, **options):
    """What watching adds, in predicts of the unwatched UKF."""
    plain, watched = ukf(model), ukf(model)
    monitor = fidcheck.watch(watched, on_alert=None, **options)
    alone, together = best_times(plain.predict, watched.predict, rounds=640 // repeat, repeat=repeat)
    assert all(record.status == "ok" or record.carried for record in monitor.history)
    return (together - alone) / alone, f"{(together - alone) * 1e6:.0f} µs on {alone * 1e6:.0f} µs"


class Extended(ExtendedKalmanFilter):
    def __init__(self):
        super().__init__(6, 1)
        self.x, self.P, self.Q, self.R = X0.copy(), P0.copy(), 1e-6 * P0, 1e-2 * np.eye(1)

    def predict_x(self, u=0):
        self.F, self.x = jacobian(batch_model, self.x), batch_model(self.x)

    def cycle(self):
        self.predict()
        self.update(station(self.x), lambda x: jacobian(station, x), station)


def ekf_cost(**options):
    plain, watched = Extended(), Extended()
    fidcheck.watch(watched, fx=batch_model, on_alert=None, **options)
    alone, together = best_times(plain.cycle, watched.cycle, rounds=60, repeat=5)
    return (together - alone) / alone, f"{(together - alone) * 1e6:.0f} µs on {alone * 1e6:.0f} µs"


def tensor_check(*measures):
    end = HALO["t=1.511111"]
    mean, cov, G, G2 = map(np.array, (HALO["mean"], HALO["cov"], end["G"], end["G2"]))
    return lambda: fidcheck.check(None, mean, cov, jacobian=G, hessian=G2, measures=measures)


def against_pyest(name):
    try:
        from pyest.gm import GaussianMixture, split
    except ImportError:
        return np.nan, "PyEst is not installed"
    end = HALO["t=1.511111"]
    G, G2 = np.array(end["G"]), np.array(end["G2"])
    mixture = GaussianMixture(np.ones(1), np.array([HALO["mean"]]), np.array([HALO["cov"]]))

    def peer():
        getattr(split, f"id_{name}")(mixture, lambda *x: G2, lambda *x: G, 0.0)

    if name == "wussos":
        (theirs,), (ours,) = best_times(peer, rounds=3), best_times(tensor_check(name), repeat=20)
    else:
        theirs, ours = best_times(peer, tensor_check(name), repeat=50)
    return theirs / ours, f"{ours * 1e3:.2f} ms against {theirs * 1e3:,.2f} ms"


def shape_cost():
    shape, stretch = best_times(tensor_check("skewness", "kurtosis"), tensor_check("wussos"), repeat=5)
    return shape / stretch, f"{shape * 1e3:.1f} ms against {stretch * 1e3:.2f} ms"


def three_body(t, state):
    x, y, z, u, v, w = state
    mu = HALO["mu"]
    earth = (1 - mu) * ((x + mu) ** 2 + y * y + z * z) ** -1.5
    moon = mu * ((x - 1 + mu) ** 2 + y * y + z * z) ** -1.5
    pull = earth + moon
    return [u, v, w, x + 2 * v - earth * (x + mu) - moon * (x - 1 + mu), y - 2 * u - pull * y, -pull * z]


def against_sampling():
    calls = []

    def flow(x):
        calls.append(x)
        return solve_ivp(three_body, (0, HALO["t=1.511111"]["time"]), x, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]

    (ours,) = best_times(lambda: fidcheck.check(flow, HALO["mean"], HALO["cov"]), rounds=3)
    count = len(calls) // 3
    samples = np.random.default_rng(0).multivariate_normal(HALO["mean"], HALO["cov"], 10_000)
    (theirs,) = best_times(lambda: np.cov([flow(x) for x in samples], rowvar=False), rounds=1)
    return theirs / ours, f"{ours:.2f} s ({count} calls) against {theirs:.0f} s"


def import_cost(statement):
    def fresh(statement):
        code = f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    # As pip does when it installs.
    compileall.compile_dir(Path(fidcheck.__file__).parent, quiet=1)
    pairs = [(fresh(statement), fresh("import numpy, scipy.linalg")) for _ in range(11)]
    ours, base = map(statistics.median, zip(*pairs, strict=True))
    return ours / base, f"{ours * 1e3:.0f} ms against {base * 1e3:.0f} ms"


def scaling(n):
    """Seconds and peak bytes for one monitored predict, with a carried tensor in place."""
    mixing = np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]
    monitor, x, P = fidcheck.Monitor(vectorized=True, on_alert=None), np.full(n, 0.5), 1e-4 * np.eye(n)

    def step():
        nonlocal P
        F = (1 + 0.1 * np.cos(x)) * mixing
        assert monitor.predict(lambda x: (x + 0.1 * np.sin(x)) @ mixing.T, x, P).carried.since == 0
        P = F @ P @ F.T

    step()
    (seconds,) = best_times(step, rounds=7)
    tracemalloc.start()
    step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


# Each timing spans two measured steps and those between.
LAZY = {"method": fidcheck.SecondOrder(refresh=16), "repeat": 32}
UNSCENTED = {"method": fidcheck.Unscented()}
ROWS = [
    (
        "Default monitor, vectorised model, in UKF predicts",
        "≤ 0.75",
        lambda: monitor_cost(batch_model, vectorized=True),
    ),
    ("Default monitor, scalar model", "≤ 4", lambda: monitor_cost(scalar_model)),
    ("`Unscented()`, scalar model", "≤ 1.25", lambda: monitor_cost(scalar_model, **UNSCENTED)),
    (
        "With 4 RK4 substeps: default, vectorised",
        "",
        lambda: monitor_cost(partial(batch_model, substeps=4), vectorized=True),
    ),
    ("With 4 RK4 substeps: `Unscented()`", "", lambda: monitor_cost(partial(scalar_model, substeps=4), **UNSCENTED)),
    ("Default monitor, vectorised, in EKF predicts plus updates", "", lambda: ekf_cost(vectorized=True)),
    ("The same, scalar", "", ekf_cost),
    ("`SecondOrder(refresh=16)`, vectorised", "goal 0.1", lambda: monitor_cost(batch_model, **LAZY, vectorized=True)),
    ("`SecondOrder(refresh=16)`, scalar", "goal 1", lambda: monitor_cost(scalar_model, **LAZY)),
    ("W-US-SOS, times faster than PyEst", "≥ 1,000", lambda: against_pyest("wussos")),
    ("W-US-SOLC, times faster than PyEst", "≥ 1.5", lambda: against_pyest("wussolc")),
    ("Skewness and kurtosis, in our W-US-SOS", "≤ 20", shape_cost),
    ("`check` of the halo orbit, times faster than 10,000 samples", "≥ 100", against_sampling),
    ("`import fidcheck`, in `import numpy, scipy.linalg`", "≤ 1.3", lambda: import_cost("import fidcheck")),
    ("The same with every part loaded", "", lambda: import_cost("from fidcheck import *")),
]


def main():
    print("| work | aim | ratio | times |\n|---|--:|--:|---|")
    for label, aim, measure in ROWS:
        ratio, detail = measure()
        print(f"| {label} | {aim} | {ratio:,.{0 if ratio > 50 else 2}f} | {detail} |", flush=True)
    print("\n| n | time | grows as | peak memory | grows as |\n|--:|--:|--:|--:|--:|")
    before = None
    for n in (6, 15, 30, 60, 100):
        now = np.array([n, *scaling(n)])
        powers = (
            ["", ""] if before is None else [f"n^{p:.1f}" for p in np.log(now / before)[1:] / np.log(n / before[0])]
        )
        print(f"| {n} | {now[1] * 1e3:,.2f} ms | {powers[0]} | {now[2] / 1e6:.2f} MB | {powers[1]} |")
        before = now


if __name__ == "__main__":
    main()
