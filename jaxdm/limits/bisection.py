"""Many one-dimensional searches at once, in NumPy."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray


def bisect(
    is_beyond: Callable[[NDArray], NDArray], inside: ArrayLike, beyond: ArrayLike, steps: int
) -> NDArray[np.float64]:
    """Where ``is_beyond`` turns true, on the way from ``inside`` to ``beyond``."""
    near, far = np.broadcast_arrays(np.asarray(inside, float), np.asarray(beyond, float))
    for _ in range(steps):
        middle = (near + far) / 2
        past = is_beyond(middle)
        near, far = np.where(past, near, middle), np.where(past, middle, far)
    return (near + far) / 2
