import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("FRFDM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data():
    """The folder of real captures and instrument files, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("needs the folder of real captures; set FRFDM_DATA to it")
    return DATA
