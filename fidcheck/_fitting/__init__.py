"""Fit the world to a filter's innovations, and find what harm the filter comes to there.

The filter's error obeys a linear model whose matrices the monitor sees, and the innovations are measurements of that
error. So a second Kalman filter, the shadow, can estimate it under other assumptions, and give their likelihood.
fit.py is the place to start reading.
"""
