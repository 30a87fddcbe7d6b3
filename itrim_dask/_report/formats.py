"""Numbers as the page prints them."""

import math

MINUS, UNKNOWN = "−", "–"


def count(value: float) -> str:
    return f"{round(value):,}"


def number(value: float | None, digits: int = 4) -> str:
    """At least `digits` significant digits, and an exponent only for the very large and very small."""
    if value is None or math.isnan(value):
        return UNKNOWN
    if math.isinf(value):
        text = "∞"
    else:
        text = count(abs(value)) if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{abs(value):,.{digits}g}"
    return MINUS * bool(value < 0) + text


def score(value: float) -> str:
    """Two decimals, which line up in a column."""
    return f"{value:z.2f}".replace("-", MINUS) if abs(value) < 1000 else number(value)


def percent(share: float) -> str:
    """Never 0% or 100% unless it is exactly that."""
    text = f"{100 * share:.3g}"
    return ">99.9%" if text == "100" and share < 1 else f"{text}%"


def short(value: float) -> str:
    """For the ticks of an axis: 250k, 1.5M."""
    for size, letter in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1000 * size:
            return number(value / size) + letter
    return number(value)
