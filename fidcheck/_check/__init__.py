"""The numbers of one step: where its model is called, and what follows from that. check.py is the place to start."""
