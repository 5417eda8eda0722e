"""The methods. Each is a function from a `Task` to a `Design`, or to None if it finds none."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import cast

from dmactl.beamforming.task import Design, Task

# Named rather than imported, so that the default method does not wait for SciPy.
_METHODS = {
    "direct": "direct.search",
    "arlch": "holography.arlch",
    "lceh": "holography.fixed_center",
    "lcush": "holography.fixed_center",
    "lcph": "holography.fixed_center",
    "gmlch": "holography.fixed_center",
    "admm-sca": "admm_sca.admm_sca",
    "unrestricted": "holography.unrestricted",
    "digital": "digital.fully_digital",
}


@cache
def method_named(name: str) -> Callable[[Task], Design | None]:
    module, function = _METHODS[name].split(".")
    method = getattr(import_module(f"{__name__}.{module}"), function)
    return cast(Callable[[Task], Design | None], method)
