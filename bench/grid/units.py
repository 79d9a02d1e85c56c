"""Changes of units and origin. None of them changes the fit that is sought.

Each is milder in float32, which could not otherwise hold the problem or resolve its answer.
"""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Units:
    """How the user's x and f differ from those of a tidy regression.

    Unknowns are ``x_size`` times as large, each times its own factor within ``decades`` either way
    of 1, and counted from about ``x_origin``. ``feature`` is the first feature's mean and spread.
    """

    x_size: float = 1.0
    decades: float = 0.0
    x_origin: float = 0.0
    f_size: float = 1.0
    f_origin: float = 0.0
    feature: tuple[float, float] = (0.0, 1.0)

    def design(self, tidy, rng):
        """Return a design matrix in these units."""
        mean, spread = self.feature
        design = tidy.copy()
        design[:, 1] = mean + spread * tidy[:, 1]
        factors = np.logspace(-self.decades, self.decades, tidy.shape[1])
        return design / (self.x_size * rng.permutation(factors))

    def origin(self, n, rng):
        """Return the x at which every coefficient is zero."""
        return self.x_origin * rng.uniform(0.5, 1.5, n)


def _by_dtype(**pairs):
    return {
        dtype: Units(**{field: pair[side] for field, pair in pairs.items()})
        for side, dtype in enumerate(["float64", "float32"])
    }


# Each pair is (float64, float32).
UNITS = {
    "plain": _by_dtype(),
    "huge x": _by_dtype(x_size=(1e6, 1e4)),
    "tiny x": _by_dtype(x_size=(1e-6, 1e-4)),
    "unlike x": _by_dtype(decades=(3, 2)),
    "huge f": _by_dtype(f_size=(1e8, 1e6)),
    "tiny f": _by_dtype(f_size=(1e-8, 1e-6)),
    "f offset": _by_dtype(f_origin=(1e8, 1e3)),
    "x offset": _by_dtype(x_origin=(1e6, 1e3)),
    "years": _by_dtype(feature=((1920, 29), (1920, 29))),
    # Since 1970: seconds in float64, and days in float32.
    "dates": _by_dtype(feature=((1.7e9, 1e7), (2e4, 300))),
}
