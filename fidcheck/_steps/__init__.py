"""One step in, one record out, whatever fails. path.py is the place to start reading."""
