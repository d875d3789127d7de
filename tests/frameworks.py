"""One way to drive every framework, on the pendulum of `filters`.

A rig takes ``fx(x)``. ``targets`` go to ``watch``, and ``cycle(z)`` runs one predict and one update and
returns the new ``x`` and ``P``.
"""

import datetime
import importlib
from functools import partial

import filters
import numpy as np
import pytest
from filters import P0, X0, Q, R, sense, swing_jacobian

START = datetime.datetime(2030, 1, 1)


class Filterpy:
    def __init__(self, kind, package, fx):
        pytest.importorskip(package)
        kalman = importlib.import_module(f"{package}.kalman")
        self.options = {}
        if kind == "ekf":

            class Extended(kalman.ExtendedKalmanFilter):
                def predict_x(self, u=0):
                    self.F, self.x = swing_jacobian(self.x), fx(self.x)

            self.kf, self.options = filters.ekf(Extended), {"fx": fx}
        elif kind == "ukf":
            self.kf = filters.ukf(1.0, kalman, fx=lambda x, dt: fx(x))
        else:
            self.kf = filters.prepared(kalman.CubatureKalmanFilter(2, 1, 0.1, sense, lambda x, dt: fx(x)))
        self.targets = [self.kf]

    def cycle(self, z):
        self.kf.predict()
        filters.correct(self.kf, z)
        return self.kf.x, self.kf.P


class StoneSoup:
    def __init__(self, kind, fx):
        from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
        from stonesoup.models.transition.nonlinear import GaussianTransitionModel
        from stonesoup.predictor import kalman as predictors
        from stonesoup.types.array import StateVectors
        from stonesoup.types.state import GaussianState
        from stonesoup.updater import kalman as updaters

        def columns(function, state):
            vectors = np.transpose([function(x) for x in np.array(state.state_vector, float).T])
            return vectors.view(type(state.state_vector) if vectors.shape[1] == 1 else StateVectors)

        class Motion(GaussianTransitionModel):
            ndim_state = 2

            def function(self, state, noise=False, **kwargs):
                return columns(fx, state)

            def covar(self, **kwargs):
                return Q

        class Sensor(NonLinearGaussianMeasurement):
            ndim_meas = 1

            def function(self, state, noise=False, **kwargs):
                return columns(sense, state)

        self.predictor = getattr(predictors, f"{kind}KalmanPredictor")(Motion())
        self.updater = getattr(updaters, f"{kind}KalmanUpdater")(Sensor(2, (0,), R))
        self.state = GaussianState(X0, P0, START)
        self.targets, self.options = [self.predictor, self.updater], {}

    def cycle(self, z):
        from stonesoup.types.detection import Detection
        from stonesoup.types.hypothesis import SingleHypothesis

        when = self.state.timestamp + datetime.timedelta(seconds=1)
        prediction = self.predictor.predict(self.state, timestamp=when)
        self.state = self.updater.update(SingleHypothesis(prediction, Detection([z], when)))
        return self.state.state_vector, self.state.covar


class Pykalman:
    def __init__(self, kind, fx):
        import pykalman

        if kind == "additive":
            self.kf = pykalman.AdditiveUnscentedKalmanFilter(fx, sense, Q, R, X0, P0)
        else:
            self.kf = pykalman.UnscentedKalmanFilter(lambda x, w: fx(x) + w, lambda x, v: sense(x) + v, Q, R, X0, P0)
        self.targets, self.options, self.state = [self.kf], {}, (X0, P0)

    def cycle(self, z):
        self.state = self.kf.filter_update(*self.state, np.array([z]))
        return self.state


RIGS = {
    **{
        f"{package} {kind}": partial(Filterpy, kind, package)
        for package in ("filterpy", "bayesian_filters")
        for kind in ("ekf", "ukf", "ckf")
    },
    **{f"stonesoup {kind.lower()}": partial(StoneSoup, kind) for kind in ("Extended", "Unscented", "Cubature")},
    **{f"pykalman {kind}": partial(Pykalman, kind) for kind in ("additive", "augmented")},
}
