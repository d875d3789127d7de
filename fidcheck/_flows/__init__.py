"""Move a Gaussian through differential equations, or through someone else's propagator.

Start reading at `flow.py`, which says what a flow gives, and then at `equations.py`.
"""
