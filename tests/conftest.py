from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxdm  # noqa: F401  (switches float64 on)

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def published_data():
    """The folder of files as experiments published them, which is not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the experiments' published files are not in ../shared/data")
    return folder
