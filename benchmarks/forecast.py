"""The carried check's forecast beside the true mean NEES of seeded runs of filterpy filters.

python benchmarks/forecast.py [--runs 200]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from cases import CASES, jacobian
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

import fidcheck


class Outcome(NamedTuple):
    """At the last step. ``esmd`` is that of the last predict."""

    nees: float
    forecast: float
    esmd: float
    nis: float
    flagged: bool
    # The standard error of a mean NEES.
    error: float = 0.0


class Extended(ExtendedKalmanFilter):
    def __init__(self, case):
        super().__init__(len(case.x), len(case.R))
        self.case = case

    def predict_x(self, u=0):
        self.F = jacobian(self.case.fx, self.x)
        if self.case.spoil:
            self.case.spoil(self.F)
        self.x = self.case.fx(self.x)


def make_filter(case):
    n = len(case.x)
    if case.unscented:
        points = MerweScaledSigmaPoints(n, alpha=1.0, beta=2.0, kappa=3 - n)
        kf = UnscentedKalmanFilter(n, len(case.R), 1.0, case.hx, lambda x, dt: case.fx(x), points)
    else:
        kf = Extended(case)
    kf.x, kf.P, kf.Q, kf.R = np.array(case.x), np.diag(np.square(case.sigma, dtype=float)), case.Q, case.R
    return kf


def run(case, seed):
    """One run, with the truth drawn from the filter's own prior and noise."""
    rng = np.random.default_rng(seed)
    kf = make_filter(case)
    fx = None if case.unscented else case.fx
    monitor = fidcheck.watch(kf, fx=fx, vectorized=True, z_angles=case.z_angles, on_alert=None)
    truth, nis = rng.normal(case.x, case.sigma), []
    process, sensor = np.linalg.cholesky(case.Q), np.linalg.cholesky(case.R)
    for step in range(1, case.steps + 1):
        truth = case.fx(truth) + process @ rng.standard_normal(len(truth))
        kf.predict()
        esmd = monitor.last.esmd
        if step % case.every == 0:
            z = case.hx(truth, step) + sensor @ rng.standard_normal(len(sensor))
            if case.unscented:
                kf.update(z, step=step)
            else:
                kf.update(z, lambda x, step: jacobian(case.hx, x, step), case.hx, args=step, hx_args=step)
            nis.append(kf.y @ np.linalg.solve(kf.S, kf.y))
    error, last = truth - kf.x, monitor.last
    forecast = last.carried.esmd if last.carried else np.nan
    return Outcome(error @ np.linalg.solve(kf.P, error), forecast, esmd or np.nan, np.mean(nis), last.flagged)


def study(case, runs, mapper=map):
    """The mean NEES and NIS, the median forecast and one-step ESMD, and the share of runs that end flagged."""
    nees, forecast, esmd, nis, flagged, _ = np.array(list(mapper(partial(run, case), range(runs)))).T
    error = nees.std(ddof=1) / np.sqrt(runs)
    return Outcome(nees.mean(), np.nanmedian(forecast), np.nanmedian(esmd), nis.mean(), flagged.mean(), error)


def figure(value):
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    print("| case | setting | n | true NEES | forecast | ratio | one-step ESMD | NIS (ideal) | runs flagged |")
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|")
    with ProcessPoolExecutor() as pool:
        for case in CASES:
            found = study(case, runs, partial(pool.map, chunksize=10))
            cells = [
                case.name,
                case.setting + " (calm)" * case.calm,
                len(case.x),
                f"{figure(found.nees)} ± {figure(found.error)}",
            ]
            cells += [figure(found.forecast), f"{found.forecast / found.nees:.2f}", figure(found.esmd)]
            cells += [f"{figure(found.nis)} ({len(case.R)})", f"{found.flagged:.0%}"]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
