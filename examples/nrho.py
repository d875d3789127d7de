"""LinCov over one near-rectilinear halo orbit of the Moon: the study of Kulik, Hastings and LeGrand.

python examples/nrho.py [picture.png]
"""

import sys

import numpy as np
from matplotlib import pyplot

import fidcheck

MU, PERIOD = 1 / 82.30059, 1.511111
APOLUNE = [1.022022, 0.0, -0.182097, 0.0, -0.103256, 0.0]
COV = 1e-8 * np.diag([1, 0, 1, 0, 0, 0]) + 1e-10 * np.eye(6)


def three_body(t, states):
    """The circular restricted three-body problem, for (N, 6) states in the rotating frame."""
    x, y, z, u, v, w = states.T
    earth = (1 - MU) * ((x + MU) ** 2 + y * y + z * z) ** -1.5
    moon = MU * ((x - 1 + MU) ** 2 + y * y + z * z) ** -1.5
    pull = earth + moon
    return np.stack([u, v, w, x + 2 * v - earth * (x + MU) - moon * (x - 1 + MU), y - 2 * u - pull * y, -pull * z], 1)


times = np.linspace(0, PERIOD, 201)


def study(method, measures="all", times=times):
    return fidcheck.sweep(three_body, APOLUNE, COV, times, method=method, measures=measures, vectorized=True)


studies = {
    "Monte Carlo, 10,000": study(fidcheck.MonteCarlo(10_000)),
    "unscented": study(fidcheck.Unscented()),
    "second order": study(fidcheck.SecondOrder()),
}
# W-US-SADL grows with the square of the sigma points' spread. This spread gives the paper's curve, whose peak is thin.
narrow = study(fidcheck.Unscented(alpha=0.01, beta=2, kappa=0), "wussadl", np.linspace(0, PERIOD, 3001))

second_order = studies["second order"]
print(second_order.summary())
names = ["smdm", "esmd", "mcr", "esmdole", "wussos", "wussolc", "skewness", "kurtosis", "wussadl"]
print(f"\n{'after one orbit':<20}" + "".join(f"{name:>10}" for name in names))
for label, history in studies.items():
    print(f"{label:<20}" + "".join(f"{history[name][-1]:>10.4g}" for name in names).replace("nan", "  -"))
print(f"W-US-SADL at α = 0.01: peak {narrow['wussadl'].max():.2g}, at the end {narrow['wussadl'][-1]:.2g}")

titles = {
    "esmd": "ESMD",
    "esmdole": "ESMDoLE",
    "smdm": "SMDM",
    "mcr": "MCR",
    "wussos": "W-US-SOS and W-US-SOLC",
    "wussadl": "W-US-SADL",
    "skewness": "maximal skewness",
    "kurtosis": "maximal excess kurtosis",
}
styles = [{"lw": 4, "alpha": 0.4, "color": "tab:blue"}, {"color": "tab:green"}, {"ls": "--", "color": "black"}]
figure, grid = pyplot.subplots(4, 2, figsize=(10, 11), sharex=True, layout="constrained")
axes = dict(zip(titles, grid.flat, strict=True))
for name, ax in axes.items():
    for (label, history), style in zip(studies.items(), styles, strict=True):
        # At the first time, everything but ESMD and MCR is zero.
        if np.isfinite(history[name]).any() and (name != "wussadl" or label == "unscented"):
            ax.semilogy(times[1:], history[name][1:], label=label, **style)
    for alert in second_order.alerts:
        ax.axvspan(alert.first.time, alert.last.time, color="tab:red", alpha=0.08)
    ax.set_title(titles[name])
axes["wussos"].semilogy(times[1:], second_order["wussolc"][1:], color="tab:orange", zorder=1, label="W-US-SOLC")
axes["wussos"].lines[0].set_label("W-US-SOS")
axes["wussadl"].semilogy(narrow["time"][15:], narrow["wussadl"][15:], color="tab:olive", label="unscented, α = 0.01")
for ax in axes.values():
    ax.legend(fontsize="small", frameon=False, loc="upper left")
figure.supxlabel("time from apolune; the alert is shaded")
path = sys.argv[1] if len(sys.argv) > 1 else "nrho.png"
figure.savefig(path, dpi=80)
print(f"Saved {path}")
