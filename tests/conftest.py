import itertools
import os
import signal
import tempfile
from pathlib import Path

# Before numpy loads: the tests run in parallel, and BLAS threads would only fight them for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from tests.drivers.usrp.virtual_radio import run_isolated  # noqa: F401
from tests.scheduling import Scheduling

# A shell's background job ignores Ctrl-C, and so would the processes that the tests send it to.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("FRFDM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
_NUMBERS = itertools.count()


def pytest_addoption(pluginmanager):
    pluginmanager.register(Scheduling())


@pytest.fixture(scope="session")
def data():
    """The folder of real captures and instrument files, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("needs the folder of real captures; set FRFDM_DATA to it")
    return DATA


@pytest.fixture(autouse=True)
def own_locks(tmp_path_factory, monkeypatch):
    """Locks and stops go by address, and the emulators' ports are used again by later tests."""
    # Not by mktemp, which lists all earlier folders. Chromium's sockets need a short path.
    folder = tmp_path_factory.getbasetemp() / "t" / str(next(_NUMBERS))
    folder.mkdir(parents=True)
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Where everything is installed, as in CI, a skip would hide a test that has stopped running."""
    report = yield
    if report.skipped and os.environ.get("FRFDM_NO_SKIP"):
        report.outcome, report.longrepr = "failed", f"skipped, which FRFDM_NO_SKIP forbids: {report.longrepr}"
    return report
