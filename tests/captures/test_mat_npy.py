import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io.matlab
from scipy.io import loadmat, savemat

from captures.formats import read_samples, write_samples
from captures.recording import Recording

CODES = np.random.default_rng(6).integers(-20_000, 20_000, (50, 2)).astype("i2")
PAIRS = CODES / 32768
SAMPLES = PAIRS @ [1, 1j]
ARRAYS = {
    "vector": SAMPLES,
    "column": SAMPLES[:, None].astype("c8"),
    "big-endian": SAMPLES.astype(">c16"),
    "two columns": PAIRS,
    "two rows": PAIRS.T,
    "int16": CODES,
}


def save_hdf5(path, variables):
    """As MATLAB's -v7.3 does: a text header, transposed arrays, and complex numbers as records."""

    def add(group, name, value):
        if isinstance(value, dict):
            for key, field in value.items():
                add(group.require_group(name), key, field)
            return
        text = isinstance(value, str)
        array = np.atleast_2d(np.frombuffer(value.encode("utf-16-le"), "<u2") if text else value).T
        kind = "char" if text else "int16" if array.dtype == "i2" else "double"
        if np.iscomplexobj(array):
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        group.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            add(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=["6", "7", "7.3"])
def read(request, tmp_path):
    def read(variables, **options):
        if request.param == "7.3":
            save_hdf5(tmp_path / "a.mat", variables)
        else:
            savemat(tmp_path / "a.mat", variables, do_compression=request.param == "7")
        return read_samples(tmp_path / "a.mat", **options)

    return read


@pytest.mark.parametrize(
    "variables",
    [
        *({"x": array, "Fs": 1e6, "note": "run 3"} for array in ARRAYS.values()),
        {"I": SAMPLES.real, "Q": SAMPLES.imag, "sample_rate": 1_000_000},
        {"Y": SAMPLES, "XDelta": 1e-6, "window": np.ones(9)},
        {"t": np.arange(50) / 1e6, "y": SAMPLES},
        {"capture": {"Data": SAMPLES, "XInc": 1e-6}},
    ],
)
def test_the_signal_and_its_rate_are_found_in_a_workspace(read, variables):
    recording = read(variables)
    assert np.array_equal(recording.samples, SAMPLES)
    assert recording.sample_rate_hz == 1e6


def test_among_several_signals_the_user_chooses(read):
    variables = {"x": SAMPLES, "y": np.stack([SAMPLES, -SAMPLES], axis=1), "fs": 1.0, "rate": 0.5}
    with pytest.raises(ValueError, match="--channel one of: x, y"):
        read(variables)
    assert np.array_equal(read(variables, channel="y:2").samples, -SAMPLES)
    assert read(variables, channel="x").sample_rate_hz is None
    with pytest.raises(ValueError, match="no numeric array"):
        read({"note": "nothing"})


def test_version_4(tmp_path):
    savemat(tmp_path / "a.mat", {"x": SAMPLES, "fs": 2.0}, format="4")
    recording = read_samples(tmp_path / "a.mat")
    assert (recording.samples.tolist(), recording.sample_rate_hz) == (SAMPLES.tolist(), 2)


def test_files_that_matlab_itself_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy is installed without its test data")
    angles = np.arange(9) * np.pi / 4
    for version in ("4.2c_SOL2", "6.1_SOL2", "7.4_GLNX86"):  # The first two are big-endian.
        assert read_samples(folder / f"testcomplex_{version}.mat").samples == pytest.approx(
            np.exp(1j * angles)
        )
    assert read_samples(folder / "testhdf5_7.4_GLNX86.mat").samples == pytest.approx(angles)


def test_doubles_stored_as_integers_are_not_scaled(tmp_path):
    savemat(tmp_path / "a.mat", {"x": CODES})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[144] = 6  # The class, from int16 to double.
    (tmp_path / "a.mat").write_bytes(content)
    assert np.array_equal(read_samples(tmp_path / "a.mat").samples, SAMPLES * 32768)


def test_scipy_reads_what_we_write(tmp_path):
    write_samples(tmp_path / "a.mat", Recording(SAMPLES, 1e6))
    theirs = loadmat(tmp_path / "a.mat", squeeze_me=True)
    assert (theirs["samples"].tolist(), theirs["sample_rate_hz"]) == (SAMPLES.tolist(), 1e6)


def test_declared_sizes_are_refused_before_memory_is_taken(tmp_path):
    savemat(tmp_path / "a.mat", {"x": SAMPLES})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[160:168] = struct.pack("<II", 10**6, 10**6)
    (tmp_path / "a.mat").write_bytes(content)
    save_hdf5(tmp_path / "b.mat", {})
    with h5py.File(tmp_path / "b.mat", "r+") as file:
        file.create_dataset("x", (10**6, 10**6), "f8", chunks=(1, 1000))
    with (tmp_path / "c.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": (10**12,)}
        )
    for name in ("a.mat", "b.mat", "c.npy"):
        with pytest.raises(ValueError, match="past the limit"):
            read_samples(tmp_path / name)


def test_data_in_another_file_is_not_followed(tmp_path):
    PAIRS.tofile(tmp_path / "other")
    save_hdf5(tmp_path / "a.mat", {})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file.create_dataset("x", (100,), "f8", external=[(tmp_path / "other", 0, 800)])
    with pytest.raises(ValueError, match="another file"):
        read_samples(tmp_path / "a.mat")


@pytest.mark.parametrize("array", [*ARRAYS.values(), np.rec.fromarrays(CODES.T, names="re,im")])
def test_npy_layouts(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert np.array_equal(read_samples(tmp_path / "a.npy").samples, SAMPLES)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}, 1], object), "Pickled objects are never loaded"),
        (np.ones((4, 4, 4)), "shape"),
        (np.ones((9, 3), complex), "--channel"),
        (np.array([1, np.inf]), "sample 2 is not finite"),
        (np.zeros(0), "no samples"),
    ],
)
def test_npy_refusals(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=cause):
        read_samples(tmp_path / "a.npy")
