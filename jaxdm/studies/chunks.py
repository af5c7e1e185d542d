"""The unit of a study's work: a range of toys at one point, drawn once and given to each method."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.estimate import Status
from jaxdm.experiment.streams import Drawn
from jaxdm.studies.methods import Method, Outcome
from jaxdm.studies.scenario import Scenario, Toys


class Chunk(NamedTuple):
    scenario: Scenario
    methods: Sequence[Method]
    runs: range
    seed: int
    confidence: float
    warm_up: bool = False
    """Whether to compile first, so that the times leave compilation out."""
    drawn: Drawn | None = None
    """The random numbers that the chunks of all points share, if they are kept."""


class ToyResults(NamedTuple):
    """``numbers`` goes by [method, coupling target, quantity, (value, lower, upper), toy],
    ``status`` by the same without the fourth, and ``seconds`` by method."""

    numbers: NDArray[np.float64]
    status: NDArray[np.int8]
    seconds: NDArray[np.float64]

    @classmethod
    def blank(cls, methods: int, coupling_targets: int, toys: int) -> "ToyResults":
        shape = (methods, coupling_targets, len(Outcome._fields))
        status = np.full((*shape, toys), Status.OUT_OF_REACH, np.int8)
        return cls(np.full((*shape, 3, toys), np.nan), status, np.zeros(methods))

    def insert(self, runs: range, part: "ToyResults") -> None:
        self.numbers[..., runs.start : runs.stop] = part.numbers
        self.status[..., runs.start : runs.stop] = part.status
        self.seconds[:] += part.seconds


def run_chunk(chunk: Chunk) -> ToyResults:
    scenario, runs = chunk.scenario, chunk.runs
    results = ToyResults.blank(len(chunk.methods), len(scenario.coupling_targets), len(runs))
    by_role = {role: scenario.draw(role, chunk.seed, runs, chunk.drawn) for role in scenario.roles}
    datasets = {role: dataset for role, dataset in by_role.items() if dataset is not None}
    if len(datasets) < len(by_role):
        return results
    for index, method in enumerate(chunk.methods):
        if chunk.warm_up:
            first = {role: dataset[:1] for role, dataset in datasets.items()}
            method.analyse(Toys(scenario, first, chunk.seed, runs[:1]), chunk.confidence)
        toys, start = Toys(scenario, datasets, chunk.seed, runs), time.perf_counter()
        outcomes = method.analyse(toys, chunk.confidence)
        # A slow method's small chunks must not charge a fast one for its padding.
        padded = len(runs) + -len(runs) % method.block(toys)
        results.seconds[index] = (time.perf_counter() - start) * len(runs) / padded
        for target, outcome in enumerate(outcomes):
            for quantity, estimate in enumerate(outcome):
                if estimate is None:
                    continue
                place = index, target, quantity
                results.status[place] = estimate.status
                for row, numbers in enumerate((estimate.value, estimate.lower, estimate.upper)):
                    results.numbers[(*place, row)] = numbers
    return results
