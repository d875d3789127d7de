"""The memory of a default monitor over a million steps, some of them flagged. It takes a few minutes.

python benchmarks/memory.py
"""

import resource

import numpy as np

import fidcheck

monitor = fidcheck.Monitor(vectorized=True, on_alert=None)
x, P = np.zeros(2), np.eye(2)
for step in range(1, 1_000_001):
    if step % 100 == 1:
        monitor.reset()
    monitor.predict((lambda x: x) if step % 100 else (lambda x: x + x**2), x, P)
    if step % 200_000 == 0:
        print(f"{step:>9,} steps: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB at the peak")
print(monitor.summary())
