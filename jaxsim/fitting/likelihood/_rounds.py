"""The estimating equations that each method gives a model."""

import numpy as np

from jaxsim.errors import ModelError
from jaxsim.fitting.likelihood._choice_moments import ChoiceMoments
from jaxsim.fitting.likelihood._equations import Equations, MixtureExpectation, RatioScore
from jaxsim.fitting.likelihood._latent_scores import LatentScore, require_fixed_limits
from jaxsim.fitting.likelihood._sequential import SequentialMoments
from jaxsim.fitting.request._methods import MASS, MSM, MSS, SEM, require_defaults
from jaxsim.fitting.request._record import Job
from jaxsim.models import AdaptedLikelihood, Problem
from jaxsim.runtime import Processes


def rounds_of(job: Job, adapted: AdaptedLikelihood | None, n_draws: int) -> list[Equations]:
    """The equations to solve in turn. ``adapted`` is the likelihood on fitted draws, if any."""
    method, problem, likelihood = job.method, job.problem, job.problem.log_likelihood
    is_rectangle = likelihood.is_rectangle
    if isinstance(method, MSM | MASS):
        count = method.instrument_draws or max(n_draws, 64)
        if isinstance(method, MASS):
            return [
                SequentialMoments(
                    likelihood, _cuts(problem, method.depth, job.hardware.processes), count
                )
            ]
        require_defaults(method, "lags", "antithetic", "shared", "bandwidth", "search", "centered")
        if not isinstance(method.weighting, str) or method.weighting not in ("optimal", "diagonal"):
            raise ModelError("This model's weighting is 'optimal' or 'diagonal'.")
        if method.simulator != "ghk" and not is_rectangle:
            raise ModelError("A logit has one simulator, so leave MSM's simulator out.")
        stages = {"crude": [True], "two_step": [True, False], "iterated": [False]}[
            method.instruments
        ]
        return [ChoiceMoments(likelihood, method.simulator, crude, count) for crude in stages]

    options = method if isinstance(method, MSS) else MSS()
    if options.simulator not in (None, "ratio") and not is_rectangle:
        raise ModelError(
            f"This model's score has the simulator 'ratio', not {options.simulator!r}."
        )
    if likelihood.n_dims and is_rectangle and options.simulator != "ratio":
        require_fixed_limits(problem)
        settings = options.n_sweeps, options.bound, options.n_proposals, n_draws
        return [LatentScore(likelihood, options.simulator or "ghk", adapted is not None, *settings)]
    kind = MixtureExpectation if isinstance(method, SEM) and likelihood.n_dims else RatioScore
    return [kind(likelihood if adapted is None else adapted)]


def _cuts(problem: Problem, depth: int, processes: Processes) -> np.ndarray:
    censoring = problem.log_likelihood.censoring
    if censoring is None:
        return np.zeros(1)
    lower, upper = (np.asarray(problem.data[side]) for side in ("lower", "upper"))
    seen = processes.joined(lower[lower == upper])
    inner = np.quantile(seen, np.arange(1, 2**depth) / 2**depth, method="lower")
    cuts = np.unique([*inner, *censoring])
    return cuts[np.isfinite(cuts)]
