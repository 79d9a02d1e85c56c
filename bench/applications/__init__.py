"""Real applications on raw data, written and started as a practitioner would.

Solvers are tuned on one half. The other is held out, and is run only to check the finished work.

```python
from bench import applications

for application in applications.select("tuning"):
    answer = application.run("jaxqn-bfgs", "float32")
    assert applications.judge(application, answer).verdict == "said"
```
"""

from bench.applications.catalogue import APPLICATIONS, HALVES, Application, select
from bench.applications.scoring import Score, judge

__all__ = ["APPLICATIONS", "HALVES", "Application", "Score", "judge", "select"]
