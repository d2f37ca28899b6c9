"""Files as Octave, MATLAB and Python write them, and those that cannot be read."""

import gzip
import pickle

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from otfs_runtime import OtfsError, detect_file
from otfs_runtime._io.containers.variables import Variables
from support import FIXTURES

OCTAVE = FIXTURES / "octave"


@pytest.mark.parametrize("name", ["cells.mat", "cells.txt", "cells.h5", "version4.mat"])
def test_octaves_saves(name):
    result = detect_file(OCTAVE / name)
    assert (result.modulation, result.bit_errors, result.problem) == ("qpsk", 0, None)
    assert result.mask.sum() == 28 * (1 if name == "version4.mat" else 2)


@pytest.mark.parametrize("name", ["cells.txt", "cells.h5"])
def test_every_kind_of_variable_reads_as_from_a_mat_file(name):
    expected, found = (Variables(OCTAVE / each).arrays for each in ("cells.mat", name))
    assert found.keys() == expected.keys()
    for key, array in expected.items():
        np.testing.assert_array_equal(found[key].squeeze().ravel(), array.ravel(), key)
        assert not array.size or found[key].squeeze().shape == array.squeeze().shape


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_that_has_been_through_windows(tmp_path, encoding):
    text = (OCTAVE / "cells.txt").read_text().replace("\n", "\r\n")
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert detect_file(tmp_path / "a.txt").bit_errors == 0


def test_version_73_cells_sparse_matrices_and_strings(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        parts = [file.create_dataset(f"#refs#/{n}", data=np.ones((n, 1))) for n in (2, 3)]
        file.create_dataset("gains", data=[[each.ref for each in parts]], dtype=h5py.ref_dtype)
        file.create_group("mask").update({"data": [1.0], "ir": [2], "jc": [0, 0, 1]})
        file["mask"].attrs["MATLAB_sparse"] = 3
        file["y"] = np.zeros((6, 1), np.uint32)
        file["y"].attrs["MATLAB_class"] = np.bytes_("string")
    arrays = Variables(tmp_path / "a.mat").arrays
    assert arrays["gains"].tolist() == [[1, 1, 0], [1, 1, 1]]
    assert arrays["mask"].tolist() == [[0, 0], [0, 0], [0, 1]]
    with pytest.raises(OtfsError, match=r"y is a MATLAB string .* char\(NAME\)"):
        detect_file(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"Octave-1-L\x00", "Octave's own binary format.* -v7"),
        (gzip.compress(b"# name: y"), "compressed with gzip"),
        (pickle.dumps({}), "Python pickle"),
        (b"\x93NUMPY\x01\x00", "an .npy file"),
        (b" 1.0 2.0\n 3.0 4.0\n", "text without names"),
        (
            b"# name: y\n# type: matrix\n# rows: 2\n# columns: 2\n 1 2\n",
            "y is damaged or cut short",
        ),
    ],
    ids=["binary", "gzip", "pickle", "npy", "ascii", "cut"],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(OtfsError, match=message):
        detect_file(tmp_path / "a.mat")


def test_a_variable_of_another_type_is_not_called_missing(tmp_path):
    savemat(tmp_path / "a.mat", {"y": np.array([np.eye(2), "text"], object)})
    with pytest.raises(OtfsError, match="y is a cell array whose elements differ"):
        detect_file(tmp_path / "a.mat")
