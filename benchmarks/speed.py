"""What fidcheck costs, as ratios measured in one run.

    python benchmarks/speed.py [word ...]

Words choose the rows whose names hold them. The two rows that compare with PyEst need the ``benchmark`` extra.
"""

import argparse
import compileall
import cProfile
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
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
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


def median_times(*works, rounds=15, repeat=1):
    """Seconds for each, taking turns so that all meet the same machine."""
    times = np.zeros((rounds, len(works)))
    for row in times:
        for k, work in enumerate(works):
            start = time.perf_counter()
            for _ in range(repeat):
                work()
            row[k] = (time.perf_counter() - start) / repeat
    return np.median(times, axis=0)


def added_cost(make, step, steps=300, rounds=9, **options):
    """What watching adds, in steps of the unwatched filter: the median over whole runs."""

    def whole_run(watched):
        kf = make()
        monitor = watched and fidcheck.watch(kf, on_alert=None, **options)
        start = time.perf_counter()
        for _ in range(steps):
            step(kf)
        assert not watched or set(monitor.history["status"]) == {"ok"}
        return (time.perf_counter() - start) / steps

    alone, together = np.array([(whole_run(False), whole_run(True)) for _ in range(rounds)]).T
    detail = f"{np.median(together - alone) * 1e6:.0f} µs on {np.median(alone) * 1e6:.0f} µs"
    return np.median(together / alone - 1), detail


def ukf(model):
    kf = UnscentedKalmanFilter(6, 1, DT, station, model, MerweScaledSigmaPoints(6, 0.1, 2.0, -3.0))
    kf.x, kf.P, kf.Q = X0.copy(), P0.copy(), 1e-6 * P0
    return kf


def ukf_cost(model, **options):
    return added_cost(lambda: ukf(model), lambda kf: kf.predict(), **options)


def times_slower(make, step, **options):
    added, detail = added_cost(make, step, **options)
    return added + 1, detail


def coasting():
    kf = KalmanFilter(4, 2)
    kf.x, kf.F, kf.H, kf.Q = np.zeros(4), np.eye(4) + np.eye(4, k=2), np.eye(2, 4), 0.01 * np.eye(4)
    return kf


def coast(kf, rng=np.random.default_rng(0)):  # noqa: B008 (one generator for all steps)
    kf.predict(), kf.update(rng.normal(size=2))


def coast_unevenly(kf):
    kf.Q = kf.Q * 1.0001
    coast(kf)


def calls_of_a_cycle(make, step, **options):
    kf, profile = make(), cProfile.Profile()
    fidcheck.watch(kf, on_alert=None, **options)
    step(kf), profile.enable()
    for _ in range(200):
        step(kf)
    profile.disable()
    return sum(entry.callcount for entry in profile.getstats()) / 200, "the filter's own are among them"


def drive(x):
    return x + np.array([0.1 * np.cos(x[2]), 0.1 * np.sin(x[2]), 0.01])


def sight(x):
    """The range and the bearing of a landmark."""
    east, north = 50 - x[0], 20 - x[1]
    return np.array([np.hypot(east, north), np.arctan2(north, east) - x[2]])


def sight_jacobian(x):
    east, north = 50 - x[0], 20 - x[1]
    square = east * east + north * north
    return np.array([[-east / square**0.5, -north / square**0.5, 0], [north / square, -east / square, -1]])


class Robot(ExtendedKalmanFilter):
    def __init__(self):
        super().__init__(3, 2)
        self.x, self.P = np.zeros(3), np.diag([1e-3, 1e-3, 1e-6])
        self.Q, self.R = np.diag([1e-5, 1e-5, 1e-8]), np.diag([1e-2, 1e-4])

    def predict_x(self, u=0):
        heading = self.x[2]
        self.F = np.array([[1, 0, -0.1 * np.sin(heading)], [0, 1, 0.1 * np.cos(heading)], [0, 0, 1]])
        self.x = drive(self.x)

    def cycle(self):
        self.predict()
        self.update(sight(self.x) + 0.01, sight_jacobian, sight)


class UnsureRobot(Robot):
    """It is far from any limit too, but its third order is more than one pass can allow for."""

    def __init__(self):
        super().__init__()
        self.P, self.Q, self.R = np.diag([1.0, 1.0, 1e-2]), 1e-3 * np.eye(3), np.diag([1.0, 0.1])


class LinearClass:
    """Written by hand, with a list that grows."""

    def __init__(self, entries=0):
        self.x, self.P, self.F, self.H = np.zeros(4), np.eye(4), np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
        self.Q, self.R, self.trail = 0.01 * np.eye(4), np.eye(2), [self.x] * entries

    def predict(self):
        self.x, self.P = self.F @ self.x, self.F @ self.P @ self.F.T + self.Q

    def update(self, z):
        K = self.P @ self.H.T @ np.linalg.inv(self.H @ self.P @ self.H.T + self.R)
        self.x, self.P = self.x + K @ (z - self.H @ self.x), (np.eye(4) - K @ self.H) @ self.P
        self.trail.append(self.x)


class RobotClass:
    """The same robot, written by hand. ``fault`` multiplies the entries of its F or its H."""

    def __init__(self, entries=0, **fault):
        self.x, self.P, self.trail = np.zeros(3), np.diag([1e-3, 1e-3, 1e-6]), [np.zeros(3)] * entries
        self.Q, self.R = np.diag([1e-5, 1e-5, 1e-8]), np.diag([1e-2, 1e-4])
        self.of_F, self.of_H = (np.array(fault.get(name, 1.0)) for name in "FH")

    def predict(self):
        heading = self.x[2]
        F = self.of_F * np.array([[1, 0, -0.1 * np.sin(heading)], [0, 1, 0.1 * np.cos(heading)], [0, 0, 1]])
        self.x, self.P = drive(self.x), F @ self.P @ F.T + self.Q

    def update(self, z):
        H = self.of_H * sight_jacobian(self.x)
        K = self.P @ H.T @ np.linalg.inv(H @ self.P @ H.T + self.R)
        self.x, self.P = self.x + K @ (z - sight(self.x)), (np.eye(3) - K @ H) @ self.P
        self.trail.append(self.x)


def robot_cycle(kf):
    kf.predict(), kf.update(sight(kf.x) + 0.01)


def against_a_sound_class(make, step, other, steps=150):
    """The time of a watched run of the ``other``, over that of the one that ``make`` gives."""

    def whole_run(kf):
        fidcheck.watch(kf, on_alert=None), step(kf), step(kf)
        start = time.perf_counter()
        for _ in range(steps):
            step(kf)
        return (time.perf_counter() - start) / steps

    sound, theirs = np.array([(whole_run(make()), whole_run(other())) for _ in range(5)]).T
    return np.median(theirs / sound), f"{np.median(theirs) * 1e3:.2f} ms against {np.median(sound) * 1e3:.2f} ms"


def worst_fault():
    faults = [
        {"H": [[1, -1, 1], [1, 1, 1]]},
        {"H": [[1], [57.3]]},
        {"H": 0.3},
        {"F": np.eye(3)},
        {"F": 1 - 2 * np.eye(3, k=1)},
    ]
    return max(against_a_sound_class(RobotClass, robot_cycle, partial(RobotClass, **fault), 60) for fault in faults)


def inertial_cost(heading, rounds=3, **options):
    """2,000 steps at 100 Hz. Both times include the simulation of the truth."""
    from navigation import inertial

    model, calls = inertial.strapdown, []

    def whole_run(monitor):
        start = time.perf_counter()
        inertial.navigate(monitor, heading, dt=0.01, steps=2000)
        return time.perf_counter() - start

    alone, together = np.array([(whole_run(None), whole_run(inertial.watched(**options))) for _ in range(rounds)]).T
    inertial.strapdown = lambda *arguments: calls.append(1) or model(*arguments)
    whole_run(inertial.watched(**options))
    inertial.strapdown = model
    return np.median(together / alone), f"{len(calls) / 2000 - 2:.1f} calls a step, {np.median(together) / 2:.2f} ms"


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
    return added_cost(Extended, Extended.cycle, fx=batch_model, **options)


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
        (theirs,), (ours,) = median_times(peer, rounds=3), median_times(tensor_check(name), repeat=20)
    else:
        theirs, ours = median_times(peer, tensor_check(name), repeat=50)
    return ours / theirs, f"{ours * 1e3:.2f} ms against {theirs * 1e3:,.2f} ms"


def shape_cost():
    shape, stretch = median_times(tensor_check("skewness", "kurtosis"), tensor_check("wussos"), repeat=5)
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

    (ours,) = median_times(lambda: fidcheck.check(flow, HALO["mean"], HALO["cov"]), rounds=3)
    count = len(calls) // 3
    samples = np.random.default_rng(0).multivariate_normal(HALO["mean"], HALO["cov"], 10_000)
    (theirs,) = median_times(lambda: np.cov([flow(x) for x in samples], rowvar=False), rounds=1)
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


def scaling(n, method, variance):
    """Seconds and peak bytes for one monitored predict, once the carried check is under way."""
    mixing = np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]
    monitor = fidcheck.Monitor(method=method, vectorized=True, on_alert=None, keep=1)
    x, P = np.full(n, 0.5), variance * np.eye(n)
    F = (1 + 0.1 * np.cos(x)) * mixing

    def step():
        nonlocal x, P, F
        start = time.perf_counter()
        assert monitor.predict(lambda x: (x + 0.1 * np.sin(x)) @ mixing.T, x, P, F=F).carried.since == 0
        seconds = time.perf_counter() - start
        x, P = (x + 0.1 * np.sin(x)) @ mixing.T, F @ P @ F.T
        F = (1 + 0.1 * np.cos(x)) * mixing
        return seconds

    seconds = np.median([step() for _ in range(9)][2:])
    tracemalloc.start()
    step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def print_growth():
    print("\n| method | n | time | grows as | peak memory | grows as |\n|---|--:|--:|--:|--:|--:|")
    for name, method, variance, sizes in [
        ("`SecondOrder()`", fidcheck.SecondOrder(), 1e-4, (6, 30, 100)),
        ("`Ensemble()`, calm", fidcheck.Ensemble(), 1e-4, (30, 100, 300, 1000)),
        ("`Ensemble()`, harsh", fidcheck.Ensemble(), 1.0, (30, 100, 300)),
    ]:
        before = None
        for n in sizes:
            now = np.array([n, *scaling(n, method, variance)])
            powers = (
                ["", ""] if before is None else [f"n^{p:.1f}" for p in np.log(now / before)[1:] / np.log(n / before[0])]
            )
            print(f"| {name} | {n} | {now[1] * 1e3:,.1f} ms | {powers[0]} | {now[2] / 1e6:.1f} MB | {powers[1]} |")
            before = now


ROWS = {
    "Linear `KalmanFilter` of 4 states, times slower": lambda: times_slower(coasting, coast),
    "The same with a Q that changes at every step": lambda: times_slower(coasting, coast_unevenly),
    "The first, Python and C calls a cycle": lambda: calls_of_a_cycle(coasting, coast),
    "Calm EKF of 3 states, times slower": lambda: times_slower(Robot, Robot.cycle, fx=drive),
    "The same, Python and C calls a cycle": lambda: calls_of_a_cycle(Robot, Robot.cycle, fx=drive),
    "The same with a σ of 0.1 in heading, times slower": lambda: times_slower(UnsureRobot, Robot.cycle, fx=drive),
    "Hand-written linear class, times slower": lambda: times_slower(LinearClass, coast),
    "Hand-written EKF class of 3 states, times slower": lambda: times_slower(RobotClass, robot_cycle),
    "Hand-written EKF class with its dearest fault, in sound steps": worst_fault,
    "Hand-written EKF class with 100,000 entries in its list, in steps with none": lambda: against_a_sound_class(
        RobotClass, robot_cycle, partial(RobotClass, 100_000)
    ),
    "Calm inertial filter of 15 states, times slower": lambda: inertial_cost(0.02),
    "The same with a σ of 0.5 in heading, times slower": lambda: inertial_cost(0.5),
    "Orbit UKF, predicts added by `Ensemble()`": lambda: ukf_cost(scalar_model, method=fidcheck.Ensemble()),
    "Orbit UKF, predicts added by `Unscented()`": lambda: ukf_cost(scalar_model, method=fidcheck.Unscented()),
    "Orbit UKF, predicts added by the default": lambda: ukf_cost(scalar_model),
    "Orbit UKF, predicts added by the default, vectorised": lambda: ukf_cost(batch_model, vectorized=True),
    "Orbit EKF, cycles added by the default": ekf_cost,
    "Orbit EKF, cycles added by the default, vectorised": lambda: ekf_cost(vectorized=True),
    "With `every=20`: the calm EKF, times slower": lambda: times_slower(Robot, Robot.cycle, fx=drive, every=20),
    "With `every=20`: the inertial filter, times slower": lambda: inertial_cost(0.02, rounds=9, every=20),
    "With `every=20`: the orbit UKF, predicts added": lambda: ukf_cost(scalar_model, every=20),
    "With `every=20`: the hand-written EKF class, times slower": lambda: times_slower(
        RobotClass, robot_cycle, every=20
    ),
    "W-US-SOS, our time over PyEst's": lambda: against_pyest("wussos"),
    "W-US-SOLC, our time over PyEst's": lambda: against_pyest("wussolc"),
    "Skewness and kurtosis, in our W-US-SOS": shape_cost,
    "`check` of the halo orbit, times faster than 10,000 samples": against_sampling,
    "`import fidcheck`, in `import numpy, scipy.linalg`": lambda: import_cost("import fidcheck"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*")
    options = parser.parse_args()
    print("| work | ratio | times |\n|---|--:|---|")
    for label, measure in ROWS.items():
        if not options.words or any(word in label for word in options.words):
            ratio, detail = measure()
            print(
                f"| {label} | {ratio:{',.0f' if ratio > 50 else '.2g' if ratio < 1 else '.1f'}} | {detail} |",
                flush=True,
            )
    if not options.words or "growth" in options.words:
        print_growth()


if __name__ == "__main__":
    main()
