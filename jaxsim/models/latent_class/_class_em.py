"""Starts for a latent class logit: classes scattered at random, then steps of EM."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxsim.models.base._choice import starting_logit
from jaxsim.models.logit._utility import UtilityDesign
from jaxsim.runtime import Processes
from jaxsim.solvers import Quadratic, newton_steps

Vector = Float[np.ndarray, " param"]
Regressors = Float[np.ndarray, "column alternative case"]

_EM_STEPS = 12
# In units of one case's information. It keeps a class finite while it has few members.
_RIDGE = 0.05
# A step may move utilities, or the log odds of membership, by about this much.
_LONGEST_STEP = 2.0


class Expectation(NamedTuple):
    """The E step."""

    log_likelihood: float
    prior: Float[np.ndarray, "class unit"]
    posterior: Float[np.ndarray, "class unit"]
    probabilities: Float[np.ndarray, "class alternative case"]
    slopes: tuple[Regressors, ...]


def softmax(index: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities along an axis, and the logarithm of their denominator."""
    top = index.max(axis=axis, keepdims=True)
    odds = np.exp(index - top)
    total = odds.sum(axis=axis, keepdims=True)
    return odds / total, (top + np.log(total)).squeeze(axis)


def membership_index(
    membership: Float[np.ndarray, "other covariate"], z: Float[np.ndarray, "unit covariate"]
) -> Float[np.ndarray, "class unit"]:
    return np.vstack([np.zeros(len(z)), membership @ z.T])


class ClassSample:
    """The data of a latent class logit on the host.

    Its parameters are each class's coefficients in utility, and then those of membership. The
    ``tied`` coefficients are equal in all classes.
    """

    def __init__(
        self,
        arrays: PyTree,
        weights: np.ndarray,
        n_classes: int,
        tied: Bool[np.ndarray, " column"],
        processes: Processes,
    ) -> None:
        self.n_classes, self._tied, self.processes = n_classes, tied, processes
        self.weights = (
            weights * processes.total(np.count_nonzero(weights)) / processes.total(weights.sum())
        )
        self._arrays, self._at = arrays, (at := np.nonzero(arrays["available"].any(axis=2)))
        self.barred = np.where(arrays["available"][at], 0, -np.inf).T.copy()
        self.z: Float[np.ndarray, "unit covariate"] = arrays["z"]
        self.unit_of_case = at[0]
        self._first_case = np.searchsorted(at[0], np.arange(len(weights)))
        self._pooled, self.x = self._logit(weights)

        of_case, even = self.weights[at[0]], softmax(self.barred, 0)[0]
        self.x_moments = self._logit_terms(self.x, even, of_case)[1] / processes.total(
            of_case.sum()
        )
        """The covariance of the columns within a case."""
        self.z_moments = processes.total((self.z.T * self.weights) @ self.z)
        self.z_moments /= processes.total(self.weights.sum())

    def _gaps(self, x: Float[np.ndarray, "unit case alternative column"]) -> Regressors:
        """Differences from the chosen alternative. With cases last, NumPy's loops are long."""
        x, available, choice = (
            a[self._at] for a in (x, *map(self._arrays.get, ("available", "choice")))
        )
        return ((x - x[np.arange(len(x)), choice][:, None]) * available[:, :, None]).T.copy()

    def _logit(self, weights: np.ndarray) -> tuple[Vector, Regressors]:
        """The coefficients of a single class, and the slopes of its utilities."""
        x = self._gaps(self._arrays["x"])
        return starting_logit(self._arrays, weights, len(x), self.processes)[0], x

    def _linearised(self, coefficients: Vector) -> tuple[np.ndarray, Regressors]:
        """One class's utilities, and their slopes."""
        return np.tensordot(coefficients, self.x, 1), self.x

    def split(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the membership parameters, a class to a row."""
        n_classes, n = self.n_classes, self.n_classes * len(self.x)
        return x[:n].reshape(n_classes, -1), x[n:].reshape(n_classes - 1, self.z.shape[1])

    def expect(self, x: Vector) -> Expectation:
        coefficients, membership = self.split(x)
        utilities, slopes = zip(*map(self._linearised, coefficients), strict=True)
        p, minus_logs = softmax(np.stack(utilities) + self.barred, 1)
        index = membership_index(membership, self.z)
        prior, below = softmax(index, 0)
        posterior, above = softmax(index - np.add.reduceat(minus_logs, self._first_case, 1), 0)
        return Expectation(
            self.processes.total(self.weights @ (above - below)), prior, posterior, p, slopes
        )

    def mean(self, values: Float[np.ndarray, "class unit"]) -> Float[np.ndarray, " class"]:
        return self.processes.total(values @ self.weights) / self.processes.total(
            self.weights.sum()
        )

    def scattered(self, rng: np.random.Generator) -> Vector:
        """Classes of equal shares around the pooled logit, whatever the columns' units."""
        size = sizes_of(self.x_moments)
        moments = self.x_moments / size / size[:, None] + 1e-3 * np.eye(len(size))
        noise = rng.normal(size=(len(size), self.n_classes))
        shifts = np.linalg.solve(np.linalg.cholesky(moments).T, noise).T / size
        coefficients = self._pooled + rng.uniform(0.5, 2) * shifts * ~self._tied / np.sqrt(
            len(size)
        )
        return np.append(coefficients, np.zeros((self.n_classes - 1) * self.z.shape[1]))

    def em(self, x: Vector, lower: Vector, upper: Vector) -> Vector:
        """The best point of a few steps of EM, each with one Newton step as its M step."""
        x = np.clip(x, lower, upper)
        best, highest = x, -np.inf
        for _ in range(_EM_STEPS):
            expectation = self.expect(x)
            if expectation.log_likelihood >= highest:
                best, highest = x, expectation.log_likelihood
                x = self._maximised(x, expectation, lower, upper)
            else:
                x = (x + best) / 2
        return best

    def _logit_terms(
        self,
        x: Regressors,
        p: Float[np.ndarray, "alternative case"],
        weights: Float[np.ndarray, " case"],
    ) -> tuple[Float[np.ndarray, " column"], Float[np.ndarray, "column column"]]:
        """A weighted logit's score and information."""
        rows, mean = x.reshape(len(x), -1), np.einsum("kjn,jn->kn", x, p)
        information = (rows * (p * weights).ravel()) @ rows.T - (mean * weights) @ mean.T
        return self.processes.total(-mean @ weights), self.processes.total(information)

    def _maximised(
        self, x: Vector, expectation: Expectation, lower: Vector, upper: Vector
    ) -> Vector:
        members, z, total = expectation.posterior * self.weights, self.z, self.processes.total
        blocks = [
            (*self._logit_terms(slopes, p, weights[self.unit_of_case]), self.x_moments)
            for slopes, p, weights in zip(
                expectation.slopes, expectation.probabilities, members, strict=True
            )
        ]
        if self.n_classes > 1:
            prior, identity = expectation.prior[1:], np.eye(self.n_classes - 1)
            score = ((members[1:] - prior * self.weights) @ z).ravel()
            spread = (identity[:, :, None] - prior) * prior[:, None] * self.weights
            information = np.einsum("cdnk,nl->ckdl", spread[..., None] * z, z)
            information = information.reshape(len(score), -1)
            blocks.append((total(score), total(information), np.kron(identity, self.z_moments)))
        if self._tied.any():
            return self._tied_step(x, lower, upper, blocks)
        ends = np.cumsum([len(score) for score, *_ in blocks])[:-1]
        parts = zip(*(np.split(vector, ends) for vector in (x, lower, upper)), blocks, strict=True)
        return np.concatenate([_step(b, low, high, *terms) for b, low, high, terms in parts])

    def _tied_step(self, x: Vector, lower: Vector, upper: Vector, blocks: list[tuple]) -> Vector:
        """One step for all the blocks together, in the distinct parameters."""
        from scipy.linalg import block_diag

        places = np.arange(len(x))
        self.split(places)[0][:, self._tied] = np.flatnonzero(self._tied)
        first, places = np.unique(places, return_inverse=True)
        ties, (scores, *matrices) = np.eye(len(first))[places], zip(*blocks, strict=True)
        information, moments = (ties.T @ np.asarray(block_diag(*each)) @ ties for each in matrices)
        terms = np.concatenate(scores) @ ties, information, moments / self.n_classes
        return _step(x[first], lower[first], upper[first], *terms)[places]


class UtilitySample(ClassSample):
    """Under a utility function each M step is one of Gauss and Newton."""

    def __init__(self, design: UtilityDesign, start: Vector, *arguments: Any) -> None:
        self._design, self._start = design, start
        super().__init__(*arguments)

    def _linearised(self, coefficients: Vector) -> tuple[np.ndarray, Regressors]:
        utilities, slopes = self._design.linearised(coefficients, self._arrays)
        with np.errstate(invalid="ignore"):
            gaps = self._gaps(np.concatenate([utilities[..., None], slopes], axis=3))
        # A point at which the function fails is then the worst, and EM steps back from it.
        gaps = gaps if np.isfinite(gaps).all() else np.full_like(gaps, np.nan)
        return gaps[0], gaps[1:]

    def _logit(self, weights: np.ndarray) -> tuple[Vector, Regressors]:
        of_case, far = self.weights[self.unit_of_case], np.full(len(self._start), np.inf)

        def objective(coefficients: Vector) -> Quadratic:
            utilities, slopes = self._linearised(np.asarray(coefficients))
            p, minus_logs = softmax(utilities + self.barred, 0)
            score, information = self._logit_terms(slopes, p, of_case)
            return Quadratic(self.processes.total(of_case @ minus_logs), -score, information)

        steps = newton_steps(objective, self._start, lower=-far, upper=far, max_steps=20)
        near = (np.asarray(state.x) for state in steps if state.decrement < 0.01)
        pooled = next(near, self._start)
        return pooled, self._linearised(pooled)[1]


def sizes_of(moments: Float[np.ndarray, "column column"]) -> Float[np.ndarray, " column"]:
    return np.sqrt(np.where(np.diagonal(moments) > 0, np.diagonal(moments), 1))


def _step(
    x: Vector,
    lower: Vector,
    upper: Vector,
    score: Vector,
    information: Float[np.ndarray, "param param"],
    moments: Float[np.ndarray, "param param"],
) -> Vector:
    """A Newton step within bounds, on a logit whose index has these second moments."""
    score, size = score - _RIDGE * moments @ x, sizes_of(moments)
    free = ~(((x <= lower) & (score <= 0)) | ((x >= upper) & (score >= 0)))
    scaled = (information + _RIDGE * moments) / size / size[:, None] + 1e-6 * np.eye(len(x))
    step = np.zeros_like(x)
    step[free] = np.linalg.solve(scaled[np.ix_(free, free)], (score / size)[free]) / size[free]
    length = np.sqrt(abs(step @ moments @ step))
    return np.clip(x + step / max(1, length / _LONGEST_STEP), lower, upper)
