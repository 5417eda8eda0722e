"""Checking that a stored file's format version is one that this release can read."""


def check_version(
    version: object, newest: int, failure: type[Exception], subject: object = "the file"
) -> None:
    """Raise `failure`, naming `subject`, unless `version` is one of 1 to `newest`."""
    if isinstance(version, int | float) and version > newest:
        raise failure(
            f"{subject} has format version {version!r:.20} and this dmactl reads up to {newest}; "
            "upgrade dmactl"
        )
    # MATLAB and spreadsheets store 1 as 1.0.
    if not isinstance(version, int | float) or version not in range(1, newest + 1):
        raise failure(
            f"{subject} is damaged: its format version must be a whole number from 1, "
            f"not {version!r:.20}"
        )
