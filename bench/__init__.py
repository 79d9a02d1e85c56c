"""Benchmarks of jaxqn beside its peers.

``python -m bench`` measures speed, and ``python -m bench.chart`` redraws the chart from its saved
results. ``bench.grid``, ``bench.applications``, ``bench.traps``, ``bench.families`` and
``bench.cutest`` measure robustness, and ``bench.scipy_tests`` how much of SciPy's behaviour is
kept.
"""
