"""Strictly convex regressions with a known minimum, from everyday starts and in everyday units.

```python
from bench import grid

cases = grid.build("float32", seeds=[0], sizes=[5])
answers = grid.run("jaxqn-bfgs", cases)
wrong = [score for score in grid.judge(cases, answers) if score.verdict != "right"]
```
"""

from bench.grid.cases import SIZES, Case, build, objective, run
from bench.grid.losses import LOSSES
from bench.grid.scoring import Score, judge
from bench.grid.starts import STARTS
from bench.grid.units import UNITS

__all__ = [
    "LOSSES",
    "SIZES",
    "STARTS",
    "UNITS",
    "Case",
    "Score",
    "build",
    "judge",
    "objective",
    "run",
]
