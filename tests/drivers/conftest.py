import pytest

from tests.drivers.rigs import Rig


@pytest.fixture
def rig():
    with Rig() as rig:
        yield rig
