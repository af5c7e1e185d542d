"""How toys are drawn, and where they run."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from jaxdm.core.cluster import map_chunks
from jaxdm.core.errors import InputError
from jaxdm.core.progress import Progress, progress_reporter
from jaxdm.core.validation import probability, whole_number

_BAND_TOYS = 2000
# They fix the coverage of a 90% interval to half a point.
_PROFILE_TOYS = 4000
_MOST_TOYS = 200_000
_FEWEST_BEYOND = 10


class ToySettings(NamedTuple):
    """What fixes a result that comes from toys."""

    toys: int
    seed: int
    power_constraint: float | None
    asymptotic: bool

    @classmethod
    def checked(
        cls, method: str, confidence: float, toys: Any, seed: Any, power: Any, asymptotic: bool
    ) -> "ToySettings":
        if asymptotic and method != "profile":
            raise InputError(f'Only the method "profile" has an asymptotic form, not {method!r}.')
        calibrates = method == "profile" and not asymptotic
        fewest = math.ceil(round(_FEWEST_BEYOND / (1 - confidence), 6)) if calibrates else 20
        if toys is None:
            toys = max(_PROFILE_TOYS, min(10 * fewest, _MOST_TOYS)) if calibrates else _BAND_TOYS
        if not fewest <= whole_number("The number of toys", toys) <= _MOST_TOYS:
            raise InputError(
                f"A confidence of {confidence:g} takes at least {fewest:,} toys, and at most "
                f"{_MOST_TOYS:,} can be drawn, not {toys:,}. Change their number, or use the "
                "asymptotic form."
            )
        if power is not None and probability("The power constraint", power) > 0.5:
            raise InputError(
                "The power constraint is the quantile of background-only limits below which no "
                f"limit may fall: 0.5 at the most, usually 0.16, or None. It cannot be {power:g}."
            )
        power = float(power) if power is not None and method == "profile" else None
        return cls(int(toys), whole_number("The seed", seed), power, bool(asymptotic))

    def __str__(self) -> str:
        power = self.power_constraint
        constraint = "" if power is None else f", power constraint {power:g}"
        return f"{self.toys:,} toys, seed {self.seed}{constraint}"


class Runner(NamedTuple):
    progress: bool | Progress
    workers: int | None
    client: Any

    @contextmanager
    def results(
        self, function: Callable[[Any], Any], tasks: Iterable[Any], total: int, label: str = "Toys"
    ) -> Iterator[Iterator[Any]]:
        """The tasks' results in order, as they come."""
        found: Any = map_chunks(function, tasks, workers=self.workers, client=self.client)
        with progress_reporter(self.progress, label) as report, closing(found):

            def reported() -> Iterator[Any]:
                for done, result in enumerate(found, 1):
                    report(done, total)
                    yield result

            yield reported()
