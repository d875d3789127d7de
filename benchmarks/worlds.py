"""The fit against the truth: each filter of the zoo in each world, and again after the remedies as they are worded.

python benchmarks/worlds.py [--runs 20] [--sound 300] [--rows] [worlds] [sound] [truth]
"""

import argparse
import math
import os
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from zoo import SYSTEMS, Tuning, World, fly, fly_tuned, inertial, simulate

SINGLE = [
    World(Q=10), World(Q=50), World(R=9), World(R=30), World(colour=10), World(bias=3), World(scale=0.1),
    World(delay=3), World(input=0.3), World(repeat=8),
]  # fmt: skip
PAIRS = [World(Q=20, R=6), World(Q=20, bias=4), World(R=6, delay=4), World(scale=0.1, Q=10), World(repeat=5, Q=20)]
GENEROUS = [World(), World(), World(), World(Q=0.1), World(R=0.1), World(Q=0.2, R=0.2)]
# A world is harmful beyond this share outside. The risk must come within so much of it, and a remedy under so much.
HARMFUL, WITHIN, MENDED = 0.1, 0.15, 0.05
NUMBER = r"(-?\d[\d,]*\.?\d*(?:e[-+]\d+)?)"


class Row(NamedTuple):
    system: str
    world: World
    truth: float
    risk: float
    flagged: bool
    # The innovations cannot show the world's bias, scale or delay, as it is in the only sensor of a state.
    hidden: bool
    first: str
    right_kind: bool
    covered: bool
    mended: float


def is_hidden(system, world):
    """A constant offset of a position that nothing else measures leaves the innovations as they were."""
    unanchored = system.name in ("cart", "ship", "inertial")
    return bool((unanchored and world.bias) or (system.name == "ship" and (world.delay or world.scale)))


def true_value(system, world, finding):
    sensor = system.sensors[0]
    special = {"colour": world.colour * sensor.every, "bias": world.bias * sensor.sigma[0]}
    return special.get(finding.kind, getattr(world, finding.kind, math.nan))


def tuning_from(system, monitor):
    """Read each finding's words, as a user would, and make that change."""
    tuning, fit = Tuning(system.Q), monitor.fit()
    names = inertial.NAMES if system.name == "inertial" else [f"x[{k}]" for k in range(len(system.Q))]
    by_rate = sorted(range(len(system.sensors)), key=lambda j: system.sensors[j].every)
    sensors = dict(zip(dict.fromkeys(filter(None, monitor.history["sensor"])), by_rate, strict=True))
    for finding in fit.findings:
        text, j = " ".join(finding.explain().split()), sensors.get(finding.sensor)
        states = [names.index(name) for name in finding.states]
        parts = (
            [] if j is None else [(j, c) for c in range(len(system.sensors[j].sigma)) if finding.component in (None, c)]
        )

        def said(pattern, text=text):
            found = re.search(pattern.replace("#", NUMBER), text)
            return found and float(found[1].replace(",", "").rstrip("."))

        if (factor := said("Multiply it by #")) and finding.kind == "Q":
            scale = np.where([not states or k in states for k in range(len(names))], factor**0.5, 1.0)
            tuning.Q = scale * tuning.Q * scale[:, None]
        elif factor:
            tuning.R |= dict.fromkeys(parts, factor)
        elif offset := said("Subtract # from") or -(said("Add # to its readings") or 0):
            tuning.bias |= dict.fromkeys(parts, offset)
        elif factor := said("Divide its readings by #"):
            tuning.scale |= dict.fromkeys(parts, factor)
        elif delay := said(r"Stamp its readings # \w+ earlier") or -(said(r"Stamp its readings # \w+ later") or 0):
            tuning.delay[j] = delay
        elif factor := said("multiply the change by #"):
            tuning.input |= dict.fromkeys(states, factor)
        elif drift := said("drifts by #"):
            tuning.drift |= dict.fromkeys(states, drift)
        elif "Fuse a reading only when it is new" in text:
            tuning.once.add(j)
        elif "Add a Gauss–Markov state" in text:
            coloured, white = (
                re.search(pattern, text)[1].split(", ") for pattern in ("σ = (.*?), which", "σ of (.*?) in R")
            )
            tuning.colour[j] = list(map(float, coloured)), said("lasts about #"), list(map(float, white))
    return tuning


def study(job, runs):
    """One watched run gives the fit. The truth, before and after its remedies, is from other runs."""
    k, world, seed = job
    system = SYSTEMS[k]
    monitor = fly(system, world, seed, watched=True).monitor
    fit, tuning = monitor.fit(), tuning_from(system, monitor)
    flights = [simulate(system, world, 10_000 + other) for other in range(runs)]
    truth = np.mean([fly_tuned(system, Tuning(system.Q), *each).outside for each in flights])
    mended = np.mean([fly_tuned(system, tuning, *each).outside for each in flights]) if fit.flagged else math.nan
    first = fit.findings[0] if fit.findings else None
    right = first is not None and first.kind in world.kinds
    covered = right and abs(first.value - true_value(system, world, first)) <= 3 * first.sigma
    risk = math.nan if fit.risk is None else fit.risk
    return Row(
        system.name,
        world,
        truth,
        risk,
        fit.flagged,
        is_hidden(system, world),
        repr(fit.findings or fit),
        right,
        covered,
        mended,
    )


def print_worlds(pool, runs, rows_too):
    worlds = [
        (k, world) for k, system in enumerate(SYSTEMS) for world in SINGLE + PAIRS if system.driven or not world.input
    ]
    rows = list(pool.map(partial(study, runs=runs), [(k, world, seed) for seed, (k, world) in enumerate(worlds)]))
    for row in rows if rows_too else ():
        world = ", ".join(f"{kind} {getattr(row.world, kind)}" for kind in row.world.kinds) + " (hidden)" * row.hidden
        print(
            f"{row.system:9}{world:26}{row.truth:5.0%}{row.risk:5.0%}{row.mended:5.0%} {'-+'[row.covered]} {row.first}"
        )
    print("| filter | harmful worlds | risk within 15 points | right kind | of those, within 3 σ | flagged | mended |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in [*(system.name for system in SYSTEMS), "all"]:
        seen = [row for row in rows if name in (row.system, "all") and not row.hidden]
        harmful, flagged = [row for row in seen if row.truth > HARMFUL], [row for row in seen if row.flagged]
        right = [row for row in harmful if row.right_kind]
        cells = [len(harmful), sum(abs(row.risk - row.truth) <= WITHIN for row in harmful), len(right)]
        cells += [sum(row.covered for row in right), len(flagged), sum(row.mended <= MENDED for row in flagged)]
        print(f"| {name} | {' | '.join(map(str, cells))} |")
    hidden = [row for row in rows if row.hidden and row.flagged]
    print(f"\n{sum(row.hidden for row in rows)} more worlds hide a part of their mismatch.", end=" ")
    print(
        f"{len(hidden)} of them are flagged, and {sum(row.mended <= MENDED for row in hidden)} of those are mended.\n"
    )


def sound_run(seed, with_truth):
    system = SYSTEMS[seed % len(SYSTEMS)]
    world = World() if with_truth else GENEROUS[seed // len(SYSTEMS) % len(GENEROUS)]
    if with_truth:
        # A third of the filters are slow, and a third have states that are all but constant.
        # With so little Q the inertial filter is no longer sound, as its curvature builds up.
        least = 1e-3 if system.name == "inertial" else 1e-9
        system = system._replace(Q=system.Q * (1.0, 1e-3, least)[seed // len(SYSTEMS) % 3])
    monitor = fly(system, world, 20_000 + seed, watched=True, with_truth=with_truth).monitor
    found = world == World() and bool(monitor.fit().findings)
    return (
        monitor.verdict != "ok",
        found,
        f"{system.name} {seed}: {monitor.summary().splitlines()[0]} {monitor.fit().findings}",
    )


def print_sound(pool, count, with_truth):
    results = list(pool.map(partial(sound_run, with_truth=with_truth), range(count), chunksize=3))
    what = "sound runs with the truth" if with_truth else "sound or generous runs"
    flagged, found = (sum(each[k] for each in results) for k in (0, 1))
    print(f"Of {count} {what}, {flagged} are not ok, and {found} sound ones have a finding.")
    print(*(f"  {text}\n" for flagged, found, text in results if flagged or found), sep="")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=20, help="for the truth of each world")
    parser.add_argument("--sound", type=int, default=300)
    parser.add_argument(
        "--rows", action="store_true", help="print each world: the truth, the risk, and the truth once mended"
    )
    parser.add_argument("parts", nargs="*", default=["worlds", "sound", "truth"])
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        if "worlds" in options.parts:
            print_worlds(pool, options.runs, options.rows)
        for part in [part for part in ("sound", "truth") if part in options.parts]:
            print_sound(pool, options.sound, part == "truth")


if __name__ == "__main__":
    main()
