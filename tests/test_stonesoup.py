from datetime import timedelta

import numpy as np
import pytest
from filters import statuses
from frameworks import START
from pytest import approx
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.models.transition.nonlinear import ConstantTurn
from stonesoup.predictor import kalman as predictors
from stonesoup.types.angle import Bearing
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater import kalman as updaters

from fidcheck import check, watch

kinds = pytest.mark.parametrize("kind", ["Extended", "Unscented", "Cubature"])
R = np.diag([1e-6, 1.0])
RADAR = CartesianToBearingRange(4, (0, 2), R)
COAST = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.01)] * 2)


def pair(kind, motion=COAST, sensor=RADAR):
    return getattr(predictors, f"{kind}KalmanPredictor")(motion), getattr(updaters, f"{kind}KalmanUpdater")(sensor)


def at(seconds):
    return START + timedelta(seconds=seconds)


def detected(x, seconds, sensor=RADAR):
    return Detection(sensor.function(State(np.array(x, float))), at(seconds), measurement_model=sensor)


def step(predictor, updater, state, detection):
    return updater.update(SingleHypothesis(predictor.predict(state, detection.timestamp), detection))


@kinds
def test_a_bearing_that_crosses_pi_from_an_integer_state(kind):
    predictor, updater = pair(kind)
    monitor = watch(predictor, updater)
    state = GaussianState([-1000, 0, 5, -1], np.diag([4, 1, 4, 1]), START)
    for k in range(1, 11):
        state = step(predictor, updater, state, detected([-1000, 0, 5 - k, -1], k))
    assert statuses(monitor) == {"ok"}
    assert (monitor.last.carried.since, monitor.last.carried.esmd) == (0, approx(4, rel=0.01))
    assert monitor.last.time == 9


@kinds
def test_an_update_is_measured_as_check_would(kind):
    predictor, updater = pair(kind)
    monitor = watch(predictor, updater, on_alert=None)
    prediction = predictor.predict(GaussianState([100, 0, 0, 0], np.diag([1, 1, 900, 1]), START), at(1))
    updater.update(SingleHypothesis(prediction, detected([100, 0, 0, 0], 1)))
    expected = check(lambda x: [np.arctan2(x[2], x[0]), np.hypot(x[0], x[2])], [100, 0, 0, 0], prediction.covar, R)
    assert (monitor.last.esmd, monitor.last.flagged) == (approx(expected.esmd, rel=1e-4), True)


@kinds
def test_a_constant_turn(kind):
    predictor, updater = pair(kind, ConstantTurn(np.full(2, 0.01), 1e-8), CartesianToBearingRange(5, (0, 2), R))
    monitor = watch(predictor, updater)
    state = GaussianState([1000, 0, 0, 10, 0.05], np.diag([1, 0.1, 1, 0.1, 1e-6]), START)
    for k in range(1, 6):
        truth = predictor.transition_model.function(state, time_interval=timedelta(seconds=1))
        state = step(predictor, updater, state, detected(truth, k, updater.measurement_model))
    assert (statuses(monitor), monitor.last.carried.since) == ({"ok"}, 0)


@kinds
def test_a_state_that_holds_an_angle(kind):
    predictor, updater = pair(kind, ConstantVelocity(1e-6), LinearGaussian(2, (0,), 1e-4 * np.eye(1)))
    monitor = watch(predictor, updater)
    state = GaussianState([Bearing(3.12), 0.01], np.diag([1e-4, 1e-6]), START)
    for k in range(1, 6):
        state = step(predictor, updater, state, Detection([Bearing(3.12 + 0.01 * k)], at(k)))
    assert (statuses(monitor), monitor.last.carried.since) == ({"ok"}, 0)


def test_a_cached_prediction_is_no_new_step():
    predictor, updater = pair("Extended")
    monitor = watch(predictor, updater)
    state = GaussianState([100, 0, 0, 0], np.eye(4), START)
    assert predictor.predict(state, at(1)) is predictor.predict(state, at(1))
    assert len(monitor.history) == 1


@kinds
def test_each_track_has_its_own_carried_check(kind):
    starts = [([5000, 1, 0, 0], [4, 1, 4, 1]), ([0, 0, 300, 1], [3600, 1, 1, 1])]

    def tracked(starts):
        predictor, updater = pair(kind)
        monitor = watch(predictor, updater, on_alert=None)
        associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=9))
        tracks = [Track([GaussianState(x, np.diag(variances), START)]) for x, variances in starts]
        last = []
        for k in range(1, 5):
            detections = {detected([x[0] + k * x[1], 0, x[2] + k * x[3], 0], k) for x, _ in starts if k != 2}
            hypotheses = associator.associate(set(tracks), detections, at(k))
            for track in tracks:
                chosen = hypotheses[track]
                track.append(updater.update(chosen) if chosen else chosen.prediction)
                last.append(monitor.last)
        assert not monitor.history["restarted"].any()
        return last[-len(tracks) :]

    calm, harsh = tracked(starts)
    assert calm.track != harsh.track
    assert [calm.carried.esmd, harsh.carried.esmd] == approx([tracked([start])[0].carried.esmd for start in starts])
    assert calm.status == "ok"
    assert kind != "Extended" or harsh.carried.flagged


def test_a_hypothesis_that_is_not_kept_leaves_no_trace():
    def final(detour):
        predictor, updater = pair("Extended")
        monitor = watch(predictor, updater, on_alert=None)
        prediction = predictor.predict(GaussianState([900, 0, 0, 0], np.diag([1, 1, 100, 1]), START), at(1))
        kept = updater.update(SingleHypothesis(prediction, detected([900, 0, 0, 0], 1)))
        if detour:
            near = CartesianToBearingRange(4, (0, 2), R, translation_offset=np.array([[890], [0]]))
            updater.update(SingleHypothesis(prediction, detected([900, 0, 0, 0], 1, near)))
            assert monitor.last.carried.flagged
        predictor.predict(kept, at(2))
        return monitor.last

    assert (final(True).carried.esmd, final(True).status) == (final(False).carried.esmd, "ok")


def test_an_updater_that_is_not_understood_is_refused():
    predictor, updater = pair("Extended")[0], updaters.IteratedKalmanUpdater(RADAR)
    with pytest.raises(TypeError, match="generic protocol"):
        watch(predictor, updater)
    assert type(predictor) is predictors.ExtendedKalmanPredictor
