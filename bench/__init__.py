"""Benchmarks of jaxqn beside its peers.

``python -m bench`` measures speed, ``python -m bench.cutest`` measures robustness, and
``python -m bench.chart`` redraws the chart from saved results.
"""
