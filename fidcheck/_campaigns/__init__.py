"""Monte Carlo campaigns: run a simulation many times, or read many logs, and keep a little of each."""
