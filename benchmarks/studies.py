"""A study's risk against a Monte Carlo of a real EKF, its headroom against a rerun, and its speed.

python benchmarks/studies.py [--runs 2000] [risk] [speed]
"""

import argparse
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from cases import rk4
from scipy.integrate import solve_ivp
from scipy.stats import chi2
from speed import median_times

import fidcheck
from fidcheck import Burn, Tracking
from fidcheck._records.severity import carried_nearness, own_nearness

sys.path.append(str(Path(__file__).parents[1] / "examples"))

import halo_study

GM, RADIUS, SPIN = 398_600.4418, 6378.0, 7.292e-5


class Case(NamedTuple):
    name: str
    f: Callable
    mean: list
    sigma: list
    times: np.ndarray
    noise: np.ndarray
    events: list

    def study(self, **options):
        cov = np.diag(np.square(self.sigma))
        return fidcheck.study(self.f, self.mean, cov, self.times, self.noise, self.events, vectorized=True, **options)

    def scaled(self, k, name=None):
        """With every σ times k."""
        events = [
            replace(e, R=k * k * e.R) if isinstance(e, Tracking) else replace(e, Q=k * k * e.Q) for e in self.events
        ]
        return self._replace(
            name=name or self.name, sigma=k * np.array(self.sigma), noise=k * k * self.noise, events=events
        )


def length(vectors):
    return np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True))


def gravity(t, x):
    return np.concatenate([x[..., 3:], -GM * x[..., :3] / length(x[..., :3]) ** 3], axis=-1)


def from_station(t, x):
    """The range, and the line of sight."""
    line = x[..., :3] - RADIUS * np.array([0.9 * np.cos(SPIN * t), 0.9 * np.sin(SPIN * t), 0.436])
    return np.concatenate([length(line), line[..., 1:] / length(line)], axis=-1)


def along_track(speed):
    return lambda x: np.concatenate([x[..., :3], x[..., 3:] * (1 + speed / length(x[..., 3:]))], axis=-1)


def on_velocity(variance):
    return np.diag([0.0] * 3 + [variance] * 3)


def low_orbit(name, gap, passes=3, density=1e-14):
    measured = np.add.outer(gap * np.arange(passes), 60.0 * np.arange(1, 6))
    tracking = Tracking(measured, from_station, np.diag([0.02, 5e-4, 5e-4]) ** 2)
    times = np.linspace(0, passes * gap, 10 * passes + 1)
    return Case(
        name, gravity, [6900, 0, 1000, 0, 7.2, 2.3], [0.1] * 3 + [1e-4] * 3, times, on_velocity(density), [tracking]
    )


def transfer(name, execution):
    burns = [Burn(t, along_track(speed), on_velocity(execution**2), name) for t, speed, name in BURNS]
    tracking = Tracking(np.arange(2400, 30_000, 2400), from_station, np.diag([0.05, 3e-4, 3e-4]) ** 2)
    sigma, times = [0.2] * 3 + [2e-4] * 3, np.linspace(0, 30_000, 26)
    return Case(name, gravity, [6900, 0, 0, 0, 7.3, 2.1], sigma, times, on_velocity(1e-13), [*burns, tracking])


BURNS = [(600, 2.35, "departure"), (19_500, 1.45, "arrival")]


def halo(name, phases):
    sigma, times = np.sqrt(halo_study.COV.diagonal()), np.linspace(0, 2 * halo_study.PERIOD, 23)
    return Case(
        name, halo_study.three_body, halo_study.APOLUNE, sigma, times, halo_study.NOISE, halo_study.events(2, phases)
    )


def falling(t, x):
    """Down range and height, their rates, and the logarithm of the drag's factor, over a flat Earth, in km and s."""
    drag = 1.5 * np.exp(x[..., 4:] - x[..., 1:2] / 7.2) * length(x[..., 2:4]) * x[..., 2:4]
    return np.concatenate([x[..., 2:4], -drag - [0, 0.0098], 0 * x[..., 4:]], axis=-1)


def entry(name, first_seen):
    radar = Tracking(np.arange(first_seen, 70, 2.0), lambda t, x: length(x[..., :2] - [420, 0]), np.eye(1) * 0.05**2)
    noise = np.diag([0, 0, 1e-7, 1e-7, 1e-5])
    return Case(
        name, falling, [0, 100, 6.5, -1.5, 0], [0.3, 0.3, 0.005, 0.005, 0.05], np.linspace(0, 70, 15), noise, [radar]
    )


CASES = [
    low_orbit("low orbit, a pass each orbit", 5800),
    low_orbit("low orbit, gaps of 4 orbits", 23_200),
    low_orbit("low orbit, gaps of 16 orbits", 92_800, 2),
    low_orbit("low orbit, from noise alone", 12_000, 1, 1e-8)._replace(sigma=[0.0] * 6, events=[]),
    transfer("transfer, burns to 0.1 m/s", 1e-4),
    transfer("transfer, burns to 30 m/s", 3e-2),
    halo("halo, 8 passes an orbit", [0.1, 0.2, 0.3, 0.4, 0.47, 0.6, 0.75, 0.9]).scaled(
        0.1, "halo, 8 fine passes an orbit"
    ),
    halo("halo, 2 passes an orbit", [0.1, 0.9]),
    entry("entry, seen throughout", 2),
    entry("entry, unseen until 50 s", 50).scaled(6),
]


def linearised(function, x):
    """The values, (runs, m), and Jacobians, (runs, m, n), by complex steps."""
    outputs = function(x[:, None] + 1e-30j * np.eye(x.shape[1]))
    return outputs[:, 0].real, outputs.imag.transpose(0, 2, 1) / 1e-30


def schedule_of(case):
    """For each stop: its time, the Runge–Kutta steps that the nominal needs to get there, and its events."""
    timed = [(t, e) for e in case.events for t in np.ravel(e.times if isinstance(e, Tracking) else e.time).tolist()]
    stops, x, t = [], np.array(case.mean, float), case.times[0]
    for stop in sorted({*case.times[1:].tolist(), *(time for time, _ in timed)}):
        path = solve_ivp(case.f, (t, stop), x, rtol=1e-10, atol=1e-13 * np.abs(x).max(), first_step=stop - t)
        stops.append((stop, np.diff(path.t), [event for time, event in timed if time == stop]))
        x, t = path.y[:, -1], stop
        for burn in (event for event in stops[-1][2] if isinstance(event, Burn)):
            x = burn.g(x)
    return stops


def extended_filters(case, stops, runs, seed=0):
    """Each run linearises about its own estimate. Gives the share outside the 99% ellipsoid after each stop."""
    rng, n = np.random.default_rng(seed), len(case.mean)
    x, P = np.tile(case.mean, (runs, 1)).astype(float), np.tile(np.diag(np.square(case.sigma)), (runs, 1, 1))
    truth, outside = rng.normal(x, case.sigma), {}

    def noisy(values, Q):
        # Every covariance of a case is diagonal.
        return values + np.sqrt(Q.diagonal()) * rng.standard_normal(values.shape)

    for now, steps, events in stops:
        for dt in steps:
            step, half = partial(rk4, partial(case.f, now), dt=dt), case.noise * dt / 2
            truth, (x, F) = noisy(step(noisy(truth, half)), half), linearised(step, x)
            P = F @ (P + half) @ F.transpose(0, 2, 1) + half
        for event in events:
            if isinstance(event, Burn):
                truth, (x, F) = noisy(event.g(truth), event.Q), linearised(event.g, x)
                P = F @ P @ F.transpose(0, 2, 1) + event.Q
                continue
            z, (expected, H) = noisy(event.h(now, truth), event.R), linearised(partial(event.h, now), x)
            K = np.linalg.solve(H @ P @ H.transpose(0, 2, 1) + event.R, H @ P).transpose(0, 2, 1)
            x, A = x + (K @ (z - expected)[..., None])[..., 0], np.eye(n) - K @ H
            P = A @ P @ A.transpose(0, 2, 1) + K @ event.R @ K.transpose(0, 2, 1)
        error = (truth - x)[..., None]
        outside[now] = np.mean(~((error * np.linalg.solve(P, error)).sum(axis=(1, 2)) <= chi2.ppf(0.99, n)))
    return outside


def row(k, runs):
    case = CASES[k]
    result, outside = case.study(), extended_filters(case, schedule_of(case), runs)
    risks = {record.time: record.carried.risk for record in result}
    truth, risk = np.transpose([(share, risks[time]) for time, share in outside.items()])
    again = case.scaled(result.headroom).study()
    nearness = max(max(own_nearness(record), carried_nearness(record)) for record in again)
    cells = [truth.max(), risk.max(), truth[-1], risk[-1], np.abs(truth - risk)[truth < 0.3].max()]
    shares = " | ".join(f"{cell:.0%}" for cell in cells)
    return f"| {case.name} | {result.verdict} | {shares} | {result.headroom:.2g} | {nearness:.2f} |"


def print_risks(runs):
    print("| study | verdict | worst truth | worst risk | last truth | last risk | largest gap | headroom | reached |")
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|")
    with ProcessPoolExecutor() as pool:
        print(*pool.map(partial(row, runs=runs), range(len(CASES))), sep="\n")


def print_speed():
    def tracked(count):
        tracking = replace(CASES[0].events[0], times=120.0 * np.arange(1, count + 1))
        return CASES[0]._replace(times=np.array([0, 120.0 * count]), events=[tracking])

    case, stops = tracked(200), schedule_of(tracked(200))
    ours, five = median_times(case.study, lambda: [extended_filters(case, stops, 1) for _ in range(5)], rounds=5)
    print(f"A study of 200 events takes {ours:.2f} s: {200 * five / ours:.0f} times less than 1,000 runs of the EKF.")
    # Ten short studies last about as long as the long one, so both meet the same machine.
    long, ten = median_times(tracked(2000).study, lambda: [case.study() for _ in range(10)], rounds=3)
    print(f"One of 2,000 events takes {10 * long / ten:.1f} times as long.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("parts", nargs="*", default=["risk", "speed"])
    options = parser.parse_args()
    if "risk" in options.parts:
        print_risks(options.runs)
    if "speed" in options.parts:
        print_speed()
