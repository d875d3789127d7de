"""The measures of Kulik, Hastings and LeGrand, and the methods that find the moments behind them.

formulas.py has one function for each measure.
"""
