"""Calls of the model that a monitor spares, and that its numbers stay the same."""

from dataclasses import replace

import numpy as np
import pytest
from cases import FALLING, jacobian, rk4
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from forecast import make_filter
from models import HALO, MOMENTS, NRHO, halo_flow, values
from pytest import approx

from fidcheck import Monitor, SecondOrder, Unscented, check, watch

X0, P0 = np.array([7000.0, 0, 0, 0, 7.5, 1.0]), np.diag([1.0] * 3 + [1e-6] * 3)
LAZY = SecondOrder(refresh=16)


def orbit(x, dt=10.0):
    return rk4(lambda x: np.r_[x[3:], -398600.0 * x[:3] / (x[:3] @ x[:3]) ** 1.5], x, dt)


class Counted:
    def __init__(self, alpha=0.1, **options):
        self.calls, self.extra = 0, lambda x: 0.0
        self.kf = UnscentedKalmanFilter(6, 1, 10.0, None, self.fx, MerweScaledSigmaPoints(6, alpha, 2.0, -3.0))
        self.kf.x, self.kf.P, self.kf.Q = X0, P0, 1e-6 * P0
        self.monitor = watch(self.kf, on_alert=None, **options)

    def fx(self, x, dt):
        self.calls += 1
        return orbit(x, dt) + self.extra(x)

    def predict(self, times=1, **arguments):
        """The monitor's own calls in the last predict."""
        for _ in range(times):
            self.calls, self.before = 0, (self.kf.x, self.kf.P, self.kf.Q)
            self.kf.predict(**arguments)
        return self.calls - 13


@pytest.mark.parametrize(("alpha", "calls"), [(1.0, 29), (0.1, 29), (1e-4, 42)])
def test_a_gentle_model_needs_fewer_calls_than_55(alpha, calls):
    run = Counted(alpha)
    assert run.predict(5) == calls
    assert run.monitor.last.esmdole == approx(check(orbit, *run.before).esmdole, rel=1e-3)


@pytest.mark.parametrize("alpha", [1.0, 0.1, 0.01])
def test_unscented_reuses_the_filters_own_points(alpha):
    run = Counted(alpha, method=Unscented())
    assert run.predict(5) == 12
    expected = check(
        orbit,
        *run.before,
        jacobian=jacobian(np.vectorize(orbit, signature="(n)->(n)"), run.before[0]),
        method=Unscented(),
    )
    assert run.monitor.last.smdm == approx(expected.smdm, rel=1e-3)
    assert run.monitor.last.wussadl == approx(expected.wussadl, abs=1e-8)


@pytest.mark.parametrize("method", [SecondOrder(), Unscented()])
@pytest.mark.parametrize(
    "shape", [lambda d: d[0] ** 3, lambda d: d[1] * d[2] + d[0] ** 2, lambda d: np.clip(d[0], 1, 9)]
)
def test_a_model_that_turns_harsh_is_measured_in_full_at_once(method, shape):
    run = Counted(method=method)
    run.predict(5)
    centre = run.kf.x
    run.extra = lambda x: np.eye(6)[0] * shape(x - centre)
    run.predict()
    expected = check(lambda x: run.fx(x, 10.0), *run.before, method=method)
    names = ["smdm", "esmd", "mcr", "wussadl"]
    assert values(run.monitor.last, names) == approx(values(expected, names), rel=1e-3, abs=1e-6)


def test_refresh_skips_most_predicts_and_marks_them():
    lazy, full = Counted(method=LAZY), Counted()
    calls = [lazy.predict() for _ in range(100)]
    full.predict(100)
    assert list(lazy.monitor.history["status"]) == ["ok" if count else "unchecked" for count in calls]
    assert calls.count(0) > 70
    assert lazy.monitor.last.carried.since == 0
    # The promise is an error in σ, at most 1e-4 a step, and no share of a curvature that is itself that small.
    drift = np.sqrt(lazy.monitor.history["carried.esmdole"]) - np.sqrt(full.monitor.history["carried.esmdole"])
    assert np.abs(np.diff(drift)).max() < 1e-4
    assert "Verdict: incomplete" in lazy.monitor.summary()


def test_refresh_measures_a_step_of_another_length():
    run = Counted(method=LAZY)
    while run.predict() or run.predict():
        pass
    assert run.predict(dt=20.0) > 0


def test_refresh_catches_the_perilune_on_time():
    dt, x, S = HALO[-1]["time"] / 1000, np.array(NRHO["mean"]), np.linalg.cholesky(NRHO["cov"])
    monitor = Monitor(method=LAZY, vectorized=True, on_alert=None)
    for k in range(1, 1001):
        F = jacobian(halo_flow, x, dt)
        monitor.predict(lambda x: halo_flow(x, dt), x, S @ S.T, F=F, time=k * dt)
        x, S = halo_flow(x, dt), F @ S
    (alert,) = monitor.alerts
    assert (alert.first.time, alert.last.time) == approx((0.65, 0.87), abs=0.01)
    assert values(monitor.last.carried, MOMENTS) == approx({k: HALO[-1]["second_order"][k] for k in MOMENTS}, rel=0.1)
    assert (monitor.history["status"] == "unchecked").sum() > 500


@pytest.mark.parametrize("altitude", [3e5, 9e5])
@pytest.mark.parametrize("unscented", [False, True])
def test_refresh_catches_the_falling_body_on_time(unscented, altitude):
    def followed(method):
        case = replace(FALLING, unscented=unscented, x=(altitude, 2e4, 1e-3))
        kf = make_filter(case)
        monitor = watch(kf, fx=None if unscented else case.fx, method=method, on_alert=None)
        for _ in range(60):
            kf.predict()
            if unscented:
                kf.update(case.hx(kf.x, 0), step=0)
            else:
                kf.update(case.hx(kf.x, 0), lambda x: jacobian(case.hx, x, 0), case.hx, hx_args=0)
        return monitor

    lazy, full = followed(LAZY), followed(None)
    assert list(lazy.history["flagged"]) == list(full.history["flagged"])
    assert lazy.last.carried.esmd == approx(full.last.carried.esmd, rel=0.01)
