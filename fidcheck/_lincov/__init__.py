"""Studies without a filter.

check measures one propagation, and sweep a flow at each of its times. Start reading a study at `study.py`: `stages`
runs LinCov, `risk` flies a `fleet` of real filters through it, and `study_records` puts the two together.
"""
