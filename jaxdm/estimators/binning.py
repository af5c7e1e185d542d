"""Energy bins for a falling spectrum."""

import numpy as np

from jaxdm.core.errors import InputError
from jaxdm.core.validation import Numbers, Scalar, energy_window, is_traced, positive, whole_number


def widening_bins(low: Scalar, high: Scalar, count: int, first_width: Scalar) -> Numbers:
    """The ``count + 1`` edges in keV of bins whose widths grow linearly from ``first_width``.

    A single bin spans the whole range.
    """
    low, high = energy_window("The range of the bins", (low, high))
    count = whole_number("The number of bins", count, minimum=1)
    first_width = positive("The first bin's width (keV)", first_width)
    share = first_width / (high - low)
    if not is_traced(share) and count * share > 1 + 1e-12:
        raise InputError(
            f"{count} bins that widen from {first_width:g} keV do not fit between {low:g} and "
            f"{high:g} keV. Take fewer bins, or a first width of at most {(high - low) / count:g}."
        )
    index = np.arange(count + 1.0)
    growth = index * (index - 1) / (count * (count - 1)) if count > 1 else index
    # In this form the outer edges are exactly low and high.
    position = growth + share * (index - count * growth)
    return low * (1 - position) + high * position
