"""Studies without a filter.

check measures one propagation, and sweep a flow at each of its times.
"""
