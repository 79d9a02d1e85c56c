"""Nothing that is measured at x tells a minimum from a place where f has only levelled off."""

from jax import Array

from jaxqn._base.stages import Stages
from jaxqn._survey.claim import Claim, Findings
from jaxqn._survey.plateau import Plateau
from jaxqn._survey.valley import Valley


def survey(stages: Stages, claim: Claim, wanted: Array, nfev: Array) -> Findings:
    """Look far from x, if that is `wanted`, after `nfev` evaluations."""
    return stages.run(Valley(claim, stages.run(Plateau(claim, wanted, nfev))))
