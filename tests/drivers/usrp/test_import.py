"""A pyuhd that is missing or would crash is refused before any radio is opened."""

import sys

import pytest

from drivers.context import Context
from drivers.roles import InstrumentError
from drivers.usrp.pyuhd import import_uhd
from drivers.usrp.source import UsrpSource

SOUND = "usrp = object()\n"
FOR_NUMPY_1 = SOUND + "import sys\nprint('AttributeError: _ARRAY_API not found', file=sys.stderr)\n"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a module called ``uhd`` first on the path."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "uhd", raising=False)
    import_uhd.cache_clear()
    yield (tmp_path / "uhd.py").write_text
    sys.modules.pop("uhd", None)
    import_uhd.cache_clear()


def open_source():
    settings = UsrpSource.Settings(driver="usrp", address="type=soapy,driver=vloop", full_scale_dbm=0)
    return UsrpSource(settings, Context(), "source")


@pytest.mark.parametrize("text", ["import a_module_that_is_absent", "raise OSError('DLL load failed')", ""])
def test_a_missing_pyuhd_gets_the_cure(install, text):
    install(text)
    with pytest.raises(InstrumentError, match=r"source \(USRP.*cannot be imported.*python3-uhd.*--mock"):
        open_source()


def test_a_pyuhd_for_another_numpy_is_refused_even_once_imported(install, monkeypatch):
    install(FOR_NUMPY_1)
    monkeypatch.setattr("numpy.__version__", "2.1.0")
    for _ in range(2):
        with pytest.raises(InstrumentError, match=r'another numpy than this 2\.1\.0.*pip install "numpy<2"'):
            open_source()
        assert "uhd" in sys.modules


def test_a_sound_pyuhd_is_returned(install):
    install(SOUND)
    assert import_uhd() is sys.modules["uhd"]
