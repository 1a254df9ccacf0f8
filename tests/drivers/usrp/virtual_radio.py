"""Real pyuhd with a virtual radio behind it."""

import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

HERE = Path(__file__).resolve().parent
DEBIAN_UHD = Path("/usr/lib/python3/dist-packages/uhd")


def _works(*argv, text=""):
    if not shutil.which(argv[0]):
        return False
    return subprocess.run(argv, input=text, capture_output=True, text=True).returncode == 0


def _need(found, what):
    if not found:
        pytest.skip(f"the tests on the virtual radio need {what}")


def _build_radio(base):
    """Once for all workers, whose folders lie side by side. Returns the folder of the module."""
    modules = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "soapy"
    with FileLock(modules.with_suffix(".lock")):
        if not (built := modules / "libvloop.so").exists():
            modules.mkdir(exist_ok=True)
            flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-pthread"]
            subprocess.run(["g++", *flags, HERE / "vloop.cpp", "-o", built, "-lSoapySDR"], check=True)
    return modules


@pytest.fixture(scope="session")
def run_isolated(tmp_path_factory):
    """``run_isolated(argv, cwd=None, timeout_s=120)`` gives a CompletedProcess, its output as text.

    The command can import ``uhd`` and open ``type=soapy,driver=vloop``, and ``SoapySDR`` if that is installed.
    It has no network, so it can reach no real radio over one, and a segfault in UHD fails one test only.
    """
    _need(np.__version__.startswith("1."), "numpy 1.x")
    binding = DEBIAN_UHD / f"libpyuhd{sysconfig.get_config_var('EXT_SUFFIX')}"
    _need(binding.exists(), "Debian's python3-uhd, built for this Python")
    _need(list(Path("/usr/lib").glob("*/uhd/modules/libsoapySupport.so")), "uhd-soapysdr")
    header = "#include <SoapySDR/Version.h>\n"
    _need(_works("g++", "-E", "-xc++", "-", text=header), "g++ and libsoapysdr-dev")
    unshare = next((["unshare", flag] for flag in ("-n", "-rn") if _works("unshare", flag, "true")), None)
    _need(unshare, "unshare, and the right to make a network namespace")

    modules, packages = _build_radio(tmp_path_factory.getbasetemp()), tmp_path_factory.mktemp("pyuhd")
    (packages / "uhd").symlink_to(DEBIAN_UHD)  # alone: its neighbours include another numpy
    for file in (*DEBIAN_UHD.parent.glob("SoapySDR.py"), *DEBIAN_UHD.parent.glob("_SoapySDR.*")):
        (packages / file.name).symlink_to(file)
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(packages), str(HERE.parents[2])]),
        "SOAPY_SDR_PLUGIN_PATH": str(modules),
        "UHD_LOG_CONSOLE_LEVEL": "error",
    }

    def run(argv, cwd=None, timeout_s=120):
        return subprocess.run(
            [*unshare, *map(str, argv)],
            cwd=cwd,
            env=environment,
            capture_output=True,
            encoding="utf-8",
            timeout=timeout_s,
        )

    return run
