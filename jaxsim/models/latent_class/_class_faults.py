"""Why a latent class logit has no proper maximum, where its classes show it."""

import itertools

import numpy as np
from jaxtyping import Bool, Float

from jaxsim.errors import Status
from jaxsim.estimators import covariance
from jaxsim.models.latent_class._class_coefficients import PlainClasses
from jaxsim.solvers import NewtonState

# A search that runs off stops with probabilities far below this, and few proper maxima have any.
_IMPOSSIBLE = 1e-7
# Classes coincide if no choice probability differs by more than this.
_SAME_PROBABILITY = 1e-3
_FEWEST_MEMBERS = 0.01
# A standard error this large, in units of utility, is that of a parameter that has run off.
_UNKNOWN = 1e3


def _run_off(size: Float[np.ndarray, " param"], state: NewtonState) -> Bool[np.ndarray, " param"]:
    """A long step can land where the likelihood is flat to rounding, and pass for a maximum."""
    blank = np.zeros((1, len(size)))
    cov = covariance("hessian", state.at.hessian, blank, np.ones(1), None, state.held)
    return np.diagonal(cov) * size**2 > _UNKNOWN**2


def class_fault(classes: PlainClasses, state: NewtonState) -> str | None:
    """The cause of a search's failure, or ``None`` if the classes do not explain it."""
    x, at_fault = np.asarray(state.x), np.asarray(state.at_fault)
    function, sample = classes.function, classes.sample
    labels, expectation, total = (
        function.classes,
        sample.expect(classes.of(x)),
        sample.processes.total,
    )
    if len(labels) == 1 or not np.isfinite(expectation.log_likelihood):
        return None
    counted = sample.weights > 0
    offered = np.isfinite(sample.barred) & counted[sample.unit_of_case]
    # The posterior at the median tastes leaves out their spread.
    belonging = expectation.prior if function.n_dims else expectation.posterior
    p, members = expectation.probabilities[:, offered], total(belonging @ sample.weights)
    cure = f"Try n_classes={len(labels) - 1}"
    if members.min() < _FEWEST_MEMBERS:
        return (
            f"Too many classes: {labels[members.argmin()]} is empty, so nothing identifies its "
            f"coefficients. {cure}."
        )
    for one, other in itertools.combinations(range(len(labels)), 2):
        if not total(np.count_nonzero(np.abs(p[one] - p[other]) > _SAME_PROBABILITY)):
            return (
                f"Too many classes: {labels[one]} and {labels[other]} coincide, so nothing "
                f"identifies how the units divide between them. {cure}."
            )

    names = np.array([parameter.name for parameter in function.parameters])
    if state.status == Status.CONVERGED:
        at_fault = _run_off(classes.sizes, state)
    if state.status != Status.CONVERGED and (ignores := classes.ignores_the_price(x)).any():
        return (
            f"No finite maximum: the scale of {labels[ignores.argmax()]} runs to zero, so its "
            "willingness to pay has no limit. That class ignores the price. Leave wtp out, or keep "
            "the scale away from zero with bounds."
        )
    in_tastes, in_membership = at_fault[function.places], at_fault[function.membership]
    separated = in_tastes.any(axis=1) & (total((p < _IMPOSSIBLE).sum(axis=1)) > 0)
    if separated.any():
        which = " and ".join(
            f"{labels[c]} (about {members[c]:,.1f} units)" for c in np.flatnonzero(separated)
        )
        named = dict.fromkeys(names[function.places][in_tastes & separated[:, None]])
        return (
            f"No finite maximum: some choices in {which} are predicted perfectly (separation), so "
            f"{', '.join(named)} run off without limit. There "
            f"may be too many classes. {cure}, drop the term, or give bounds."
        )
    if in_membership.any() and total(np.count_nonzero(expectation.prior[:, counted] < _IMPOSSIBLE)):
        return (
            "No finite maximum: the covariates rule some units out of a class (separation), so "
            f"{', '.join(names[function.membership][in_membership])} run off without limit. "
            f"{cure}, drop the covariate, or give bounds."
        )
    if state.status in (Status.MAX_STEPS, Status.STALLED):
        return (
            f"Not converged: {', '.join(names[at_fault]) or 'the parameters'} had not settled. "
            f"There may be too many classes for each unit's choices to tell apart. {cure}."
        )
    return None
