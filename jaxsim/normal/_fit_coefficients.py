"""Fit the rational functions behind `jaxsim.normal`, and print them as `_coefficients.py`.

Run ``python jaxsim/normal/_fit_coefficients.py``. It needs mpmath. Nothing imports this file.
"""

from collections.abc import Callable
from typing import Any

import mpmath

mp: Any = mpmath.mp
HAZARD_SHIFT = 2
CENTRE_END = 0.4375
TAIL_END = 800  # Beyond the smallest float64: only a log probability reaches further.


def hazard_target(s: Any) -> Any:
    """(φ(a) / Φ(−a) − a) / s, where s = 1 / (a + HAZARD_SHIFT)."""
    a = 1 / s - HAZARD_SHIFT
    return (mp.npdf(a) / mp.ncdf(-a) - a) / s


def centre_target(room: Any) -> Any:
    """Φ⁻¹(1/2 + q) / q, where room = CENTRE_END² − q²."""
    q = mp.sqrt(mp.mpf(CENTRE_END) ** 2 - room)
    return mp.sqrt(2) * mp.erfinv(2 * q) / q


def tail_target(s: Any) -> Any:
    """−s Φ⁻¹(p), where s = (−log p)^(−1/2)."""
    a = mp.sqrt(2) / s
    for _ in range(12):
        tail = mp.ncdf(-a)
        a += (mp.log(tail) + 1 / s**2) * tail / mp.npdf(a)
    return s * a


def fit(target: Callable[[Any], Any], nodes: list, degree: int) -> tuple[list, list, float]:
    """Least squares on the relative error, by repeated linearisation."""
    points = [(s, target(s)) for s in nodes]
    top, bottom = [], [mp.mpf(1)]
    for _ in range(5):
        scales = [1 / mp.polyval(bottom, s) for s in nodes]
        design = mp.matrix(
            [
                [scale * s**k / f for k in range(degree + 1)]
                + [-scale * s**k for k in range(1, degree + 1)]
                for (s, f), scale in zip(points, scales, strict=True)
            ]
        )
        solution = list(mp.lu_solve(design.T * design, design.T * mp.matrix(scales)))
        top, bottom = solution[degree::-1], [*solution[:degree:-1], mp.mpf(1)]
    error = max(abs(mp.polyval(top, s) / mp.polyval(bottom, s) / f - 1) for s, f in points)
    return top, bottom, float(error)


def chebyshev(low: Any, high: Any, count: int = 120) -> list:
    """Nodes that crowd towards both ends of an interval."""
    angles = [mp.pi * (k + 0.5) / count for k in range(count)]
    return [low + (high - low) * (1 - mp.cos(angle)) / 2 for angle in angles]


def tail_nodes(low: float, high: float) -> list:
    """Values of s for a range of −log p, spread on a log scale."""
    return [mp.exp(-x / 2) for x in chebyshev(mp.log(low), mp.log(high))]


def main() -> None:
    """Print the module of coefficients."""
    mp.dps = 150
    print('"""Written by `_fit_coefficients.py`. Each polynomial starts with its highest power."""')
    print(f"\nHAZARD_SHIFT = {HAZARD_SHIFT}\nCENTRE_END = {CENTRE_END}\nTAIL_END = {TAIL_END}")
    for name, target, nodes, degree in [
        ("HAZARD", hazard_target, chebyshev(0, 1 / mp.mpf(HAZARD_SHIFT)), 10),
        ("CENTRE", centre_target, chebyshev(0, CENTRE_END**2), 8),
        ("TAIL", tail_target, tail_nodes(-mp.log(0.5 - CENTRE_END), TAIL_END), 10),
        ("FAR", tail_target, tail_nodes(TAIL_END, 1e12), 5),
    ]:
        top, bottom, error = fit(target, nodes, degree)
        print(f"\n# Largest relative error at the nodes, before rounding: {error:.0e}.")
        for part, terms in [("TOP", top), ("BOTTOM", bottom)]:
            print(f"{name}_{part} = (", *[f"    {float(c)!r}," for c in terms], ")", sep="\n")


if __name__ == "__main__":
    main()
