"""Does the advice work? The true share of runs outside the 99% ellipsoid, for each harsh case and each remedy.

python benchmarks/remedies.py [--runs 500]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from cases import CASES, Case
from forecast import Extended, judged, make_filter, run_filter, simulate
from navigation import NAVIGATION
from navigation_remedies import NOISE_SHARE, PASSES, UNDERWEIGHTING, navigate


class Iterated(Extended):
    def update(self, z, HJacobian, Hx, args, hx_args):
        at = self.x
        for _ in range(PASSES - 1):
            H = HJacobian(at, args)
            gain = np.linalg.solve(H @ self.P @ H.T + self.R, H @ self.P).T
            at = self.x + gain @ (z - Hx(at, args) - H @ (self.x - at))
        H = HJacobian(at, args)
        super().update(z, lambda x: H, lambda x: Hx(at, args) + H @ (x - at))


class Underweighted(Extended):
    """Lear's rule: R grows by a share of H P Hᵀ."""

    def update(self, z, HJacobian, Hx, args, hx_args):
        H = HJacobian(self.x, args)
        super().update(z, HJacobian, Hx, self.R + UNDERWEIGHTING * H @ self.P @ H.T, args, hx_args)


class Noisier(Extended):
    """Each step adds process noise of a share of each state's σ."""

    def predict(self, u=0):
        self.Q = self.case.Q + NOISE_SHARE**2 * np.diag(self.P.diagonal())
        super().predict()


def remedied(case, remedy):
    if remedy == "a UKF":
        return make_filter(replace(case, unscented=True))
    kf = make_filter(case)
    kf.__class__ = {"iterating": Iterated, "underweighting": Underweighted, "more Q": Noisier}.get(remedy, Extended)
    return kf


def outside(case, remedy, seed):
    """A filter that breaks down counts as outside."""
    try:
        with np.errstate(all="ignore"):
            if not isinstance(case, Case):
                return judged(*navigate(case, remedy, seed))[1]
            kf = remedied(case, remedy)
            return judged(simulate(replace(case, unscented=remedy == "a UKF"), kf, seed)[0], kf.P)[1]
    except (np.linalg.LinAlgError, ValueError):
        return True


def damaged_in(case):
    """The kind of step that fidcheck blames most often, in the first few runs."""
    records = (record for seed in range(5) for record in run_filter(case, seed)[0].history)
    kinds = [record.carried.kind for record in records if record.carried and record.carried.kind]
    return f"{max(set(kinds), key=kinds.count)}s" if kinds else "not flagged"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=500, help="the navigation filters get half")
    runs = parser.parse_args().runs
    remedies = ["as it is", "a UKF", "iterating", "underweighting", "more Q"]
    harsh = [(case, runs) for case in CASES if not (case.calm or case.unscented or case.spoil)]
    harsh += [(case, runs // 2) for case in NAVIGATION if not case.calm]
    print(f"| case | setting | damage in | {' | '.join(remedies)} |\n|---|---|---|{'--:|' * len(remedies)}")
    with ProcessPoolExecutor() as pool:
        for case, count in harsh:
            outcomes = (pool.map(partial(outside, case, each), range(count), chunksize=25) for each in remedies)
            shares = " | ".join(f"{np.mean(list(each)):.0%}" for each in outcomes)
            print(f"| {case.name} | {case.setting} | {damaged_in(case)} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
