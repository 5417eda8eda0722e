import io

import numpy as np
import pytest
from scipy.io import loadmat, whosmat

from dmactl_fileio.arrays import open_variables
from dmactl_fileio.matlab import from_matlab, matlab_bytes

USERS = [{"name": "desk", "position_m": [0, 1, 2]}, {"range_m": 2, "bias_v": [[1, 2], [3, 4]]}]


@pytest.mark.parametrize(("records", "kind"), [("struct array", "struct"), ("cells", "cell")])
def test_records_with_unlike_fields_come_back_as_they_were(tmp_path, records, kind):
    (tmp_path / "a.mat").write_bytes(matlab_bytes({"users": USERS}, records=records))
    assert whosmat(tmp_path / "a.mat") == [("users", (1, 2), kind)]
    with open_variables(tmp_path / "a.mat", KeyError) as (users,):
        assert from_matlab(users.read()) == USERS


def test_integers_are_written_as_doubles():
    content = matlab_bytes({"states": np.arange(3, dtype=np.uint8), "count": 3}, vectors="column")
    loaded = loadmat(io.BytesIO(content), mat_dtype=True)
    assert loaded["states"].shape == (3, 1)
    assert loaded["states"].dtype == loaded["count"].dtype == np.float64
