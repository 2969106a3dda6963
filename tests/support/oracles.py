"""Independent solutions to test against: SciPy on equations written out by hand."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


def integrate(field, start, days, method="DOP853", **options):
    """Daily values, with time last."""
    start = np.asarray(start, float)
    options = {"rtol": 1e-12, "atol": 1e-22 * np.abs(start).max()} | options
    solution = solve_ivp(
        lambda t, y: np.ravel(field(t, y.reshape(start.shape))),
        (0, days),
        start.ravel(),
        method,
        np.arange(days + 1),
        **options,
    )
    assert solution.success
    return solution.y.reshape(*start.shape, -1)


def error(found, exact):
    """The worst error as a share of its series' maximum, with time last."""
    found, exact = np.asarray(found), np.asarray(exact)
    assert found.shape == exact.shape
    largest = np.abs(exact).max(-1, keepdims=True)
    return np.max(np.abs(found - exact) / np.where(largest > 0, largest, 1))


def slope(function, at, step=1e-5):
    """The central difference, with a step relative to `at`."""
    return (function(at * (1 + step)) - function(at * (1 - step))) / (2 * step * at)


def seirs2(beta, alpha, omega=0.0, gamma=1 / 14, phi=1 / 120):
    def field(t, y):
        S, E, I, R = y
        return [
            -beta * E * S - omega * S + phi * R,
            beta * E * S - (gamma + alpha) * E,
            alpha * E - gamma * I,
            gamma * (E + I) + omega * S - phi * R,
        ]

    return field


def seirs1(beta, alpha, delta, gamma=1 / 14):
    def field(t, y):
        S, E, I, R = y
        return [
            -beta * (E + I) * S + gamma * (E + I + R),
            beta * (E + I) * S - (gamma + alpha) * E,
            alpha * E - (gamma + delta) * I,
            delta * I - gamma * R,
        ]

    return field


def seihurdp(beta=0.125, delta=0.15, alpha=0.125, gamma=0.059, w_H=0.5):
    def field(t, y):
        S, E, I, _ = y
        force = beta * w_H * (1 - delta) * I / y.sum(0)
        return [-force * S, force * S - alpha * E, alpha * E - gamma * I, gamma * I]

    return field
