import pytest

from dmactl_fileio.versions import check_version


def test_every_version_up_to_the_newest_is_read_and_the_next_is_refused():
    for version in (1, 1.0, 2):
        check_version(version, 2, KeyError)
    with pytest.raises(KeyError, match=r"a\.npz has format version 3 .* up to 2; upgrade dmactl"):
        check_version(3, 2, KeyError, "a.npz")


@pytest.mark.parametrize("version", [None, "1", 0, -1, 1.5, float("nan"), [1]])
def test_what_is_no_version_is_damage_and_not_a_reason_to_upgrade(version):
    with pytest.raises(KeyError, match="is damaged"):
        check_version(version, 2, KeyError)
