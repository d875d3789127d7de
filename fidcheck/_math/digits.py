"""Two numbers that a message sets against each other."""

from __future__ import annotations


def told_apart(found: float, expected: float, digits: int = 6) -> tuple[str, str]:
    """With so many ``digits``, or as many more as it takes for them to differ."""
    pairs = ((f"{found:.{k}g}", f"{expected:.{k}g}") for k in range(digits, 18))
    return next((pair for pair in pairs if pair[0] != pair[1]), (repr(float(found)), repr(float(expected))))


def in_sigmas(size: float, limit: float) -> str:
    """With the limit, if that is what it has passed."""
    if size > 1e100:
        return "any number of σ"
    if not size > limit:
        return f"{size:.2g} σ"
    found, allowed = told_apart(size, limit, 2)
    return f"{found} σ (limit {allowed})"
