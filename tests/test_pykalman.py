import numpy as np
import pytest
from filters import P0, X0, Q, R, sense, statuses, swing
from frameworks import Pykalman
from pykalman import AdditiveUnscentedKalmanFilter, UnscentedKalmanFilter
from pytest import approx

from fidcheck import check, watch

kinds = pytest.mark.parametrize("kind", ["additive", "augmented"])
ZS = np.ma.array([[0.48], [0.5], [0.0], [0.47]], mask=[[0], [0], [1], [0]])


@kinds
def test_filter_with_a_masked_observation(kind):
    kf = Pykalman(kind, swing).kf
    expected = kf.filter(ZS)
    monitor = watch(kf)
    assert all(map(np.array_equal, kf.filter(ZS), expected))
    assert list(monitor.history["kind"]) == ["update", "predict", "update", "predict", "predict", "update"]
    assert monitor.history[0].smdm == approx(check(sense, X0, P0, R).smdm, rel=1e-4)
    assert statuses(monitor) == {"ok"}
    assert (monitor.last.carried.since, monitor.last.carried.esmd) == (0, approx(2, rel=0.01))


@kinds
def test_each_batch_starts_afresh_and_the_smoother_is_unchanged(kind):
    kf = Pykalman(kind, swing).kf
    expected = kf.smooth(ZS)
    monitor = watch(kf)
    kf.filter(ZS), kf.filter(ZS)
    assert monitor.history[5].carried.esmd == approx(monitor.history[11].carried.esmd)
    assert all(map(np.array_equal, kf.smooth(ZS), expected))


def test_filter_update_takes_its_own_functions_and_no_observation():
    kf = Pykalman("additive", swing).kf
    monitor = watch(kf)
    kf.filter_update(X0, P0, transition_function=lambda x: swing(x, 0.3), transition_covariance=2 * Q)
    assert [record.smdm for record in monitor.history] == [approx(check(lambda x: swing(x, 0.3), X0, P0, 2 * Q).smdm)]


def test_of_a_list_of_functions_the_ones_that_pykalman_uses_are_checked():
    used = []
    functions = [lambda x, k=k: used.append(k) or swing(x, 0.1 * (k + 1)) for k in range(3)]
    kf = AdditiveUnscentedKalmanFilter(functions, sense, Q, R, X0, P0)
    kf.filter(ZS)
    by_pykalman = set(used)
    monitor = watch(kf)
    kf.filter(ZS)
    assert (set(used), statuses(monitor)) == (by_pykalman, {"ok"})


def test_noise_that_enters_nonlinearly_is_seen():
    kf = UnscentedKalmanFilter(lambda x, w: x + w + w**2, lambda x, v: x + v, [[1.0]], [[1.0]], [0.0], [[1.0]])
    monitor = watch(kf, on_alert=None)
    kf.filter_update(np.zeros(1), np.eye(1))
    # w² has mean 1 and variance 2, where LinCov's variance is 2.
    assert (monitor.last.smdm, monitor.last.mcr) == approx((0.5, 2))
