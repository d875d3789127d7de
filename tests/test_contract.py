"""What every adapter promises. A new one joins by adding a rig to `frameworks.RIGS`."""

import numpy as np
import pytest
from filters import P0, X0, Q, statuses, swing
from frameworks import RIGS
from models import MOMENTS, values
from pytest import approx

from fidcheck import FidelityWarning, MonteCarlo, Unscented, check, watch

pytestmark = pytest.mark.parametrize("make", RIGS.values(), ids=RIGS)
ZS = [0.48, 0.5, 0.47, 0.46]


def watched(rig, **options):
    return watch(*rig.targets, **{"on_alert": None, **rig.options, **options})


def run(rig):
    return [np.array(part, float).tobytes() for z in ZS for part in rig.cycle(z)]


def harsh(x):
    return swing(x) + np.array([0, 100 * (x[0] - X0[0]) ** 2])


@pytest.mark.parametrize("method", [None, Unscented(), MonteCarlo(100)], ids=["default", "unscented", "monte carlo"])
def test_the_filter_computes_the_same_bits(make, method):
    rig = make(swing)
    monitor = watched(rig, method=method)
    assert run(rig) == run(make(swing))
    assert statuses(monitor) == {"ok"}


def test_each_step_is_one_record_with_the_right_numbers(make):
    rig = make(swing)
    monitor = watched(rig)
    run(rig)
    assert list(monitor.history["kind"]) == ["predict", "update"] * len(ZS)
    assert values(monitor.history[0], MOMENTS) == approx(values(check(swing, X0, P0, Q), MOMENTS), rel=1e-4)
    assert (monitor.last.carried.since, monitor.last.carried.esmd) == (0, approx(2, rel=0.01))


def test_a_harsh_model_is_flagged_at_the_users_line(make):
    rig = make(harsh)
    monitor = watched(rig, on_alert="warn")
    with pytest.warns(FidelityWarning) as caught:
        rig.cycle(0.5)
    assert monitor.history[0].causes == ("nonlinearity",)
    assert [each.filename.endswith(("frameworks.py", "filters.py")) for each in caught] == [True]


def test_a_failure_at_a_probe_point_stays_in_the_record(make):
    def picky(x):
        # No filter's own points lie this close to the mean, and off both axes.
        if 1e-6 < abs(x[0] - X0[0]) < 1e-2 and 1e-6 < abs(x[1] - X0[1]) < 1e-2:
            raise RuntimeError("no table here")
        return swing(x)

    rig = make(picky)
    monitor = watched(rig)
    assert all(map(np.array_equal, rig.cycle(0.5), make(swing).cycle(0.5)))
    assert (monitor.history[0].status, monitor.history[0].causes) == ("unchecked", ("model",))


def test_the_filters_own_exception_goes_through(make):
    def broken(x):
        raise error

    error, rig = KeyError("mine"), make(broken)
    monitor = watched(rig, on_alert="raise")
    with pytest.raises(KeyError) as caught:
        rig.cycle(0.5)
    assert caught.value is error
    assert statuses(monitor) == {"unchecked"}


def test_random_numbers_are_left_as_the_filter_would_leave_them(make):
    def outcome(watching):
        np.random.seed(0)
        own = np.random.default_rng(0)
        rig = make(lambda x: swing(x) + 1e-12 * (np.random.randn() + own.normal()))
        if watching:
            watched(rig)
        return run(rig), np.random.rand(), own.random()

    assert outcome(True) == outcome(False)


def test_watching_twice_is_refused_until_it_is_detached(make):
    rig = make(swing)
    classes = [type(target) for target in rig.targets]
    with watched(rig) as first:
        with pytest.raises(ValueError, match=r"already watched.*fidcheck\.Monitor"):
            watched(rig)
        rig.cycle(0.5)
    assert [type(target) for target in rig.targets] == classes
    second = watched(rig)
    rig.cycle(0.5)
    assert len(first.history) == len(second.history) == 2


def test_reset_restarts_the_carried_check(make):
    rig = make(swing)
    monitor = watched(rig)
    rig.cycle(0.5), monitor.reset(), rig.cycle(0.5)
    assert list(monitor.history["restarted"]) == [False, False, True, False]
