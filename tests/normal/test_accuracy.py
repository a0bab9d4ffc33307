"""Values and two derivatives against mpmath, directly and inside `lax.scan`."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from samples import study

from jaxsim import normal

mp = mpmath.mp.clone()
mp.dps = 80
INF = np.inf


def exact_log_cdf(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


def exact_mass(lower, upper):
    return mp.ncdf(-lower) - mp.ncdf(-upper) if lower > 0 else mp.ncdf(upper) - mp.ncdf(lower)


def exact_root(log_p):
    """Newton's method, which converges from the left because log Φ is concave."""
    x = -mp.sqrt(-2 * log_p)
    while abs(step := (log_p - exact_log_cdf(x)) * mp.ncdf(x) / mp.npdf(x)) > 1e-55 * (1 - x):
        x += step
    return x if abs(x) > 1e-50 else mp.zero


def exact_quantile(below, above):
    return exact_root(mp.log(below)) if below < above else -exact_root(mp.log(above))


# Each oracle gives the value, the gradient, and the Hessian row by row.
def cdf(x):
    return mp.ncdf(x), mp.npdf(x), -x * mp.npdf(x)


def log_pdf(x):
    return mp.log(mp.npdf(x)), -x, -1


def inverse_mills(x):
    ratio = mp.npdf(x) / mp.ncdf(x)
    slope = -ratio * (x + ratio)
    return ratio, slope, -slope * (x + ratio) - ratio * (1 + slope)


def log_cdf(x):
    return exact_log_cdf(x), *inverse_mills(x)[:2]


def quantile(p):
    x = exact_quantile(p, 1 - p)
    return x, 1 / mp.npdf(x), x / mp.npdf(x) ** 2


def finite(x):
    return x if mp.isfinite(x) else 0


def log_interval(lower, upper):
    mass = exact_mass(lower, upper)
    value = mp.log(mass) if mass < 0.5 else mp.log1p(-mp.ncdf(lower) - mp.ncdf(-upper))
    low, up = -mp.npdf(lower) / mass, mp.npdf(upper) / mass
    cross = -low * up
    return value, low, up, -low * (finite(lower) + low), cross, cross, -up * (finite(upper) + up)


def truncated(u, lower, upper):
    x = exact_quantile(*((1 - u) * mp.ncdf(s * lower) + u * mp.ncdf(s * upper) for s in (1, -1)))
    low, up = mp.npdf(lower) / mp.npdf(x), mp.npdf(upper) / mp.npdf(x)
    slopes = [exact_mass(lower, upper) / mp.npdf(x), (1 - u) * low, u * up]
    direct = [
        [0, -low, up],
        [-low, -finite(lower) * slopes[1], 0],
        [up, 0, -finite(upper) * slopes[2]],
    ]
    pairs = itertools.product(range(3), repeat=2)
    return x, *slopes, *(direct[i][j] + x * slopes[i] * slopes[j] for i, j in pairs)


SIZES = np.r_[0, 1e-12, np.geomspace(1e-4, 1e4, 49), np.linspace(0.37, 37.4, 60)]
LINE = np.r_[-SIZES, SIZES]
SMALL = np.r_[np.geomspace(1e-300, 1e-20, 15), np.geomspace(1e-16, 0.49, 40), 0.0625]
ENDS = [-1e4, -300.3, -37.1, -8.2, -3.1, -1.3, -0.2, 0.0, 0.1, 0.9, 2.9, 6.4, 12.3, 45.0, 9999.0]
WIDTHS = [1e-9, 1e-5, 9e-4, 2e-3, 0.06, 0.49, 0.51, 2.7, 21.0, 100.0]
INTERVALS = [
    *((end, end + width) for end in ENDS for width in WIDTHS),
    *((end, INF) for end in ENDS),
    *((-INF, end) for end in ENDS),
    (-INF, INF),
    (-9.0, 9.0),
]
POINTS = {
    cdf: LINE,
    log_pdf: LINE,
    log_cdf: LINE,
    inverse_mills: LINE,
    quantile: np.r_[SMALL, 1 - SMALL, np.linspace(0.02, 0.98, 25), 0.5, 0.5 + 1e-12],
    log_interval: INTERVALS,
    truncated: [(u, *limits) for u in (1e-4, 0.31, 0.83, 0.9999) for limits in INTERVALS],
}


@functools.cache
def table(oracle, dtype):
    """Points that the dtype holds exactly, and the true answers there."""
    points = np.asarray(POINTS[oracle], dtype).reshape(len(POINTS[oracle]), -1)
    if oracle is quantile:
        points = points[(points[:, 0] >= np.finfo(dtype).tiny) & (points[:, 0] < 1)]
    if points.shape[1] > 1:
        points = points[points[:, -2] < points[:, -1]]
    return points, np.array([[float(v) for v in oracle(*map(mp.mpf, p))] for p in points.tolist()])


def differentiate(function, points, outer, scanned):
    """The oracle's columns. Rows are independent, so one sweep serves all the points."""

    def total(points):
        if scanned:
            values = jax.lax.scan(lambda _, p: (None, function(*p.T)), None, points[None])[1][0]
        else:
            values = function(*points.T)
        return values.sum(), values

    def columns(points):
        def gradient(points):
            return jax.grad(total, has_aux=True)(points)

        if outer == "forward":
            slopes, sweep, values = jax.linearize(gradient, points, has_aux=True)
        else:
            slopes, pullback, values = jax.vjp(gradient, points, has_aux=True)
            sweep = lambda direction: pullback(direction)[0]  # noqa: E731
        basis = jnp.eye(points.shape[1], dtype=points.dtype)
        rows = jax.lax.map(lambda row: sweep(jnp.broadcast_to(row, points.shape)), basis)
        return jnp.column_stack([values, slopes, *rows])

    return np.asarray(jax.jit(columns)(points))


def errors(oracle, dtype, outer, scanned):
    """The largest relative error in the value, the gradient and the Hessian."""
    points, expected = table(oracle, dtype)
    actual = differentiate(getattr(normal, oracle.__name__), points, outer, scanned)
    assert actual.dtype == dtype
    limits, n = np.finfo(dtype), points.shape[1]
    # Where a derivative overflows, only the lower orders at that point are held to account.
    size = np.abs(expected)
    held = np.logical_and.accumulate(size < float(limits.max) / 1e3, axis=1)
    # XLA flushes subnormal intermediates to zero, so the last few decades are not relative.
    scale = np.maximum(size, float(limits.tiny) / float(limits.eps) * 1e4)
    with np.errstate(invalid="ignore"):
        relative = np.where(held, np.abs(actual - expected) / scale, 0)
    return np.split(relative, [1, 1 + n], axis=1)


@pytest.mark.parametrize(
    ("oracle", "outer", "scanned"),
    [
        # The derivatives of a truncated draw take most of a minute to compile.
        (study if oracle is truncated and way != ("forward", True) else pytest.param)(oracle, *way)
        for oracle in POINTS
        for way in [("forward", False), ("forward", True), ("reverse", True)]
    ],
)
def test_float64_matches_mpmath(oracle, outer, scanned):
    value, gradient, hessian = errors(oracle, np.float64, outer, scanned)
    assert value.max() < 1e-13
    assert max(gradient.max(), hessian.max()) < 1e-9


@pytest.mark.parametrize("oracle", POINTS, ids=lambda oracle: oracle.__name__)
def test_float32_is_right_to_its_own_precision(oracle):
    value, gradient, _ = errors(oracle, np.float32, "forward", False)
    # Rounding x by one unit moves exp(-x**2 / 2) by x**2 units, and x reaches 13 before underflow.
    assert value.max() < 200 * np.finfo(np.float32).eps
    assert gradient.max() < 1000 * np.finfo(np.float32).eps


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_truncated_stays_within_remote_limits(dtype):
    rng = np.random.default_rng(0)
    near = (40 * 10 ** rng.uniform(0, 4, 2000)).astype(dtype)
    far = near + np.where(rng.random(2000) < 0.2, INF, 10 ** rng.uniform(-8, 2, 2000)).astype(dtype)
    u = rng.random(2000, dtype)
    for lower, upper in [(near, far), (-far, -near)]:
        x = normal.truncated(u, lower, upper)
        assert (np.isfinite(x) & (lower <= x) & (x <= upper)).all()
