"""The methods, by name.

An entry is called with those of its parameters that it names: its own options, such as `memory`,
or `line_search`, or `evaluate`, the objective.
"""

from collections.abc import Callable

from jaxqn._core.model import Model
from jaxqn._models.cholesky import CholeskyBfgs
from jaxqn._models.dense import Bfgs, Dfp
from jaxqn._models.limited import Lbfgs
from jaxqn._models.newton import Newton
from jaxqn._models.self_scaled import SelfScaledBfgs, SelfScaledBroyden
from jaxqn._models.sr1 import sr1
from jaxqn._models.steepest import SteepestDescent

METHODS: dict[str, Callable[..., Model]] = {
    "bfgs": Bfgs,
    "lbfgs": Lbfgs,
    "dfp": Dfp,
    "sr1": sr1,
    "ssbfgs": SelfScaledBfgs,
    "ssbroyden": SelfScaledBroyden,
    "cholesky_bfgs": CholeskyBfgs,
    "newton": Newton,
    "steepest_descent": SteepestDescent,
}
