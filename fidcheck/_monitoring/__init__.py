"""Make one record for each step of a filter, whatever fails.

pipeline.py is the road that a step goes down.
"""
