"""Two numbers that a message sets against each other."""

from __future__ import annotations


def told_apart(found: float, expected: float, digits: int = 6) -> tuple[str, str]:
    """With so many ``digits``, or as many more as it takes for them to differ."""
    pairs = ((f"{found:.{k}g}", f"{expected:.{k}g}") for k in range(digits, 18))
    return next((pair for pair in pairs if pair[0] != pair[1]), (repr(float(found)), repr(float(expected))))
