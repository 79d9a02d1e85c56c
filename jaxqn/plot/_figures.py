"""matplotlib, imported only when something is drawn."""

from typing import Any


def new_axes(*shape: int, **options: Any) -> Any:
    """The axes of a new figure."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'jaxqn.plot needs matplotlib. Install it, or the extra "jaxqn[plot]".'
        ) from error
    return pyplot.subplots(*shape, layout="constrained", **options)[1]
