"""OpenCV's Kalman filter. Its matrices are its model, and it works in float32 unless it is told otherwise."""

from __future__ import annotations

from typing import Any

import numpy as np

from fidcheck.adapter import Call, Link, Step, Steps

CLASSES = {"cv2": ["KalmanFilter"]}


def attach(target: Any, owner: type, link: Link) -> None:
    track = link.track("KalmanFilter", made=target)

    def predict(call: Call) -> Steps:
        step = Step(kind="predict", x=target.statePost.copy(), P=target.errorCovPost.copy(), track=track)
        step.jacobian, step.noise = target.transitionMatrix, target.processNoiseCov
        yield None
        step.x_after, step.P_after, step.failure = target.statePre, target.errorCovPre, call.failure
        yield step

    def correct(call: Call) -> Steps:
        # It starts from the last predict, also after another correct.
        step = Step(kind="update", x=target.statePre.copy(), P=target.errorCovPre.copy(), track=track)
        step.jacobian, step.noise = target.measurementMatrix, target.measurementNoiseCov
        step.z = np.array(*call.args, *call.kwargs.values())
        yield None
        step.x_after, step.P_after, step.failure = target.statePost, target.errorCovPost, call.failure
        step.gain = target.gain
        yield step

    track.current_x = lambda: target.statePost
    link.intercept(target, {"predict": predict, "correct": correct}, owner)
