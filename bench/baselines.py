"""The paper's designs and estimators in NumPy and SciPy alone, written to be fast.

They share no code with jaxdtr, so the tests also use them as an independent check.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

Columns = dict[str, np.ndarray]


def draw(stages: int, rng: np.random.Generator, n: int, ratio: float, rate: float) -> Columns:
    def sign(chance: np.ndarray | float) -> np.ndarray:
        return np.where(rng.random(n) < chance, 1.0, -1.0)

    if stages == 1:
        x, z = rng.normal(1, 1, n), sign(0.5)
        a = sign(expit(1 - x))
        columns, logit = {"x": x, "z": z, "a": a}, 1 + 0.5 * z - x + (0.5 - 0.5 * x) * a
    else:
        x1, z1 = rng.normal(size=n), sign(0.5)
        a1 = sign(expit(-0.8 + 1.25 * x1))
        x2, z2 = rng.normal(-0.5 + 0.5 * x1), sign(expit(0.1 * z1 + 0.1 * a1))
        a2 = sign(expit(-0.8 + 1.25 * x2))
        columns = {"x1": x1, "z1": z1, "a1": a1, "x2": x2, "z2": z2, "a2": a2}
        logit = x1 - 0.5 * a1 + x2 + (0.25 + 0.5 * z2 + 0.5 * a1) * a2
    y = 1.0 * (rng.random(n) < expit(logit))
    y_star = np.where(rng.random(n) < rate, 1 - y, y)
    return columns | {"y_star": y_star, "y": np.where(np.arange(n) < ratio * n, y, np.nan)}


class Arrays(NamedTuple):
    """``P(record | Y = y)`` is ``offset[y] + slope[y] * rate[y]``."""

    design: np.ndarray
    first: np.ndarray | None
    tailoring: np.ndarray | None
    offset: np.ndarray
    slope: np.ndarray


def arrays(c: Columns) -> Arrays:
    one, possible = np.ones(len(c["y"])), np.array([c["y"] != 1, c["y"] != 0], float)
    offset = possible * np.array([1 - c["y_star"], c["y_star"]])
    slope = possible * np.array([2 * c["y_star"] - 1, 1 - 2 * c["y_star"]])
    if "a" in c:
        design = np.column_stack([one, c["z"], c["x"], c["a"], c["a"] * c["x"]])
        return Arrays(design, None, None, offset, slope)
    x1, z1, a1, x2, z2, a2 = (c[name] for name in ("x1", "z1", "a1", "x2", "z2", "a2"))
    tailoring = np.column_stack([one, z2, a1])
    design = np.column_stack([one, x1, z1, a1, x2, z1 * a1, tailoring * a2[:, None]])
    return Arrays(design, np.column_stack([one, x1, z1, a1, a1 * z1]), tailoring, offset, slope)


def rates(parameters: np.ndarray) -> np.ndarray:
    odds = np.exp(parameters[-2:])
    return odds / (1 + odds.sum())


def _pieces(parameters: np.ndarray, data: Arrays) -> tuple[np.ndarray, ...]:
    p, gamma = expit(data.design @ parameters[:-2]), rates(parameters)
    if_zero, if_one = data.offset + data.slope * gamma[:, None]
    gap = if_one - if_zero
    return p, gamma, gap, if_zero + gap * p


def loss_and_gradient(
    parameters: np.ndarray, data: Arrays, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    p, gamma, gap, likelihood = _pieces(parameters, data)
    ratio, q = weights / likelihood, 1 - p
    by_rate = np.array([(ratio * q) @ data.slope[0], (ratio * p) @ data.slope[1]])
    gradient = np.concatenate(
        [(ratio * gap * p * q) @ data.design, gamma * (by_rate - gamma @ by_rate)]
    )
    return -weights @ np.log(likelihood), -gradient


def scores_and_information(
    parameters: np.ndarray, data: Arrays, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By the coefficients and the rates themselves."""
    p, _, gap, likelihood = _pieces(parameters, data)
    curve = p * (1 - p) / likelihood
    by_rate = data.slope * np.array([1 - p, p]) / likelihood
    scores = np.column_stack([data.design * (gap * curve)[:, None], by_rate.T])
    information = (scores.T * weights) @ scores
    information[:-2, :-2] -= (data.design.T * (weights * gap * curve * (1 - 2 * p))) @ data.design
    cross = (data.slope * np.array([[-1], [1]]) * (weights * curve)) @ data.design
    information[-2:, :-2] -= cross
    information[:-2, -2:] -= cross.T
    return scores, information


def fit_bfgs(data: Arrays, weights: np.ndarray, **options: float) -> np.ndarray:
    start = np.concatenate([np.zeros(data.design.shape[1]), [-2.0, -2.0]])
    return minimize(loss_and_gradient, start, (data, weights), "BFGS", True, options=options).x


def fit_newton(data: Arrays, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
    parameters = start
    for _ in range(50):
        scores, information = scores_and_information(parameters, data, weights)
        score = weights @ scores
        step = np.linalg.solve(information, score)
        gamma = np.maximum(rates(parameters) + step[-2:], 1e-6)
        parameters = np.concatenate(
            [parameters[:-2] + step[:-2], np.log(gamma / (1 - gamma.sum()))]
        )
        if score @ step < 1e-12:
            break
    return parameters


def fit_logistic(design: np.ndarray, outcome: np.ndarray, weights: np.ndarray) -> np.ndarray:
    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logit = design @ coefficients
        odds = np.exp(logit)
        value = weights @ (np.log1p(odds) - outcome * logit)
        return value, (weights * (odds / (1 + odds) - outcome)) @ design

    return minimize(loss, np.zeros(design.shape[1]), method="BFGS", jac=True).x


def pseudo_outcome(data: Arrays, last: np.ndarray) -> np.ndarray:
    return data.design[:, :6] @ last[:6] + np.abs(data.tailoring @ last[6:9])


def both_stages(data: Arrays, weights: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Every stage's coefficients, the first stage's first."""
    last = last[: data.design.shape[1]]
    if data.first is None:
        return last
    weighted = data.first.T * weights
    first = np.linalg.solve(weighted @ data.first, weighted @ pseudo_outcome(data, last))
    return np.concatenate([first, last])


def sandwich_errors(data: Arrays, parameters: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """For the two-stage design: the first stage, the second, then the rates."""
    scores, information = scores_and_information(parameters, data, np.ones(len(data.design)))
    last = scores @ np.linalg.inv(information)
    side = np.sign(data.tailoring @ parameters[6:9])
    moves = data.first.T @ np.column_stack([data.design[:, :6], data.tailoring * side[:, None]])
    residual = pseudo_outcome(data, parameters) - data.first @ coefficients[:5]
    first = data.first * residual[:, None] + last[:, :9] @ moves.T
    influence = np.column_stack([first @ np.linalg.inv(data.first.T @ data.first), last])
    return np.sqrt((influence**2).sum(axis=0))


def resample(rng: np.random.Generator, n: int) -> np.ndarray:
    return np.bincount(rng.integers(n, size=n), minlength=n).astype(float)
