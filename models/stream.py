"""The given halo with a stream of unknown share and speed.

jaxdm fit analysis.toml --model models/stream.py
"""

from typing import Any

from jaxdm import Halo, halo_with_stream
from jaxdm.likelihood.pieces import Datasets, observe, sample
from jaxdm.likelihood.priors import Fixed, Priors, Uniform


def default_priors(datasets: Datasets, halo: Halo) -> dict[str, Any]:
    return {
        "stream_share": Uniform(0.0, 0.5),
        "stream_speed": Uniform(100.0, 700.0),  # km/s, in the laboratory
        "stream_dispersion": Fixed(20.0),
    }


def model(datasets: Datasets, halo: Halo, priors: Priors) -> None:
    mixture = halo_with_stream(
        share=sample("stream_share", priors),
        speed=sample("stream_speed", priors),
        dispersion=sample("stream_dispersion", priors),
        base=halo,
    )
    observe(datasets, sample("mass", priors), mixture, priors)
