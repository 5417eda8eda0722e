"""What every section of the configuration shares."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo

from dmactl.model.schema import Schema


class Section(Schema):
    """A table of the configuration file. Unknown keys are errors."""


def _from_config_folder(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path.cwd())
    try:
        return Path(folder, path.expanduser())
    except RuntimeError:
        raise ValueError(f"there is no home folder {path.parts[0]!r:.60}") from None


# A relative path starts at the configuration file.
ConfigPath = Annotated[Path, AfterValidator(_from_config_folder)]

# `dmactl init` puts this in an address that it was not given.
NO_ADDRESS = "address-not-set"
