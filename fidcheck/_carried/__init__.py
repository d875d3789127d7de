"""Carry the filter's true error from step to step, and compare it with the filter's covariance.

A second-order recursion does so exactly, and an ensemble of sample errors sees the rest.
"""
