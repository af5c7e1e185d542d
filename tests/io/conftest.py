from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def samples():
    """Small files of the kinds that are easily misread."""
    return Path(__file__).parent / "data"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.txt"):
        path = tmp_path / name
        if isinstance(content, np.ndarray):
            with path.open("wb") as file:
                np.save(file, content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
