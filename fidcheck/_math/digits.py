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
    found, allowed = told_apart(size, limit, 2) if size > limit else (f"{size:.2g}", None)
    found = f"{float(found):,.0f}" if 100 <= float(found) < 1e6 else found
    return f"{found} σ" if allowed is None else f"{found} σ (limit {allowed})"
