"""Commands that fit, fetch and load tables, which travel as base64 of their file."""

import asyncio
import base64
import io
import zipfile
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pydantic import Field

from dmactl.config.analyser import ProbePosition
from dmactl.errors import InvalidError, LimitError
from dmactl.service.commands import Access, NoParams, command
from dmactl.service.commands.calibration import Positions, ReadingsParams
from dmactl.service.control.calls import Call, ChangeParams, ControlParams
from dmactl.service.control.controller import Controller
from dmactl.service.control.learnt import LearntUsers
from dmactl.service.control.solving import Solving
from dmactl.service.jobs.registry import Job, Jobs
from dmactl.service.storage.readings import ReadingsStore
from dmactl.service.transport.encoding import sendable
from dmactl.service.worker.fitting import Fitter, table_reply
from dmactl.solution import Solution
from dmactl.testbed.fitting import FitModel, fit_warnings
from dmactl_calibration import CalibrationTable, TableError

_MOST_TABLE_MB = 160  # unpacked; 128 by 128 elements with 256 states, codes and bias take 134
_MOST_HEADER_BYTES = 8_000_000  # four for each character
_PIECE = 2**18
_TABLE = "`table`, the `.npz` file in base64, with its `identifier`, `notes` and `warnings`."


class FitParams(ReadingsParams, ControlParams):
    probe_position_m: ProbePosition | None = Field(
        None, description="Corrects the position recorded with the readings."
    )
    probes_m: Positions | None = Field(None, description="Or corrects those of all the probes.")
    model: FitModel = Field(
        "auto", description="Independent `strips`, the whole `aperture`, or whichever is needed."
    )


class LoadParams(ChangeParams):
    table: str = Field(strict=True, description="The table's `.npz` file, in base64.")


@command("calibration.fit", FitParams, Access.CONTROL, returns=f"`job`, whose result is {_TABLE}")
async def fit(
    call: Call,
    params: FitParams,
    jobs: Jobs,
    store: ReadingsStore,
    fitter: Fitter,
    learnt: LearntUsers,
) -> dict[str, Any]:
    """Start a job that fits a table to readings. The table in force does not change."""
    name = params.readings or await asyncio.to_thread(store.latest)
    path = await asyncio.to_thread(store.path, name)
    _, elements = await fitter.described(path)
    options = {key: getattr(params, key) for key in ("probe_position_m", "probes_m", "model")}

    async def work(job: Job) -> Any:
        learnt.learner.start_soon()  # under a new table, users are sounded or learnt again
        return await fitter.fit(path, elements, partial(setattr, job, "progress"), **options)

    return jobs.start(call, work).describe() | {"readings": name}


@command("calibration.table", NoParams, Access.READ, returns=_TABLE)
async def fetch_table(controller: Controller) -> dict[str, Any]:
    """Fetch the table in force."""
    return await asyncio.to_thread(table_reply, controller.table)


@command(
    "calibration.load",
    LoadParams,
    Access.CHANGE,
    returns="The safe pattern under the new table: `generation`, `table` and `warnings`.",
)
async def load(
    call: Call, params: LoadParams, controller: Controller, solving: Solving
) -> Solution:
    """Put a table in force and go safe. A table that does not fit leaves everything as it was.

    The table stays in force across restarts, until the configuration's antenna or table changes.
    """
    table = await asyncio.to_thread(_decoded, params.table)
    # The history keeps each table once, elsewhere.
    call.request["table"] = await asyncio.to_thread(lambda: table.identifier)
    solution = await controller.replace_table(call, table)
    solving.get_ready()
    warnings = [*solution.warnings, *controller.warnings, *fit_warnings(table)]
    return replace(solution, warnings=sendable(warnings))


def _decoded(text: str) -> CalibrationTable:
    try:
        content = _from_base64(text)
    except ValueError:
        raise InvalidError("table: must be the file's content in base64", field="table") from None
    # A damaged file is for the table's own reader to describe.
    with suppress(zipfile.BadZipFile, ValueError, NotImplementedError):
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if any(p.filename == "header.npy" and p.file_size > _MOST_HEADER_BYTES for p in parts):
            raise LimitError("table: its notes have over 2 million characters", limit="table_mb")
        if (size_mb := sum(part.file_size for part in parts) / 1e6) > _MOST_TABLE_MB:
            raise LimitError(
                f"table: unpacks to {size_mb:.0f} MB, over {_MOST_TABLE_MB}; name its file in "
                "[calibration] instead",
                limit="table_mb",
            )
    try:
        return CalibrationTable.from_bytes(content)
    except TableError as error:
        raise InvalidError(f"table: {error}", field="table") from None


def _from_base64(text: str) -> bytes:
    """In pieces, since one call on all of it would keep the loop waiting."""
    content, rest = io.BytesIO(), ""
    for start in range(0, len(text), _PIECE):
        digits = rest + "".join(text[start : start + _PIECE].split())
        whole = len(digits) // 4 * 4
        content.write(base64.b64decode(digits[:whole], validate=True))
        rest = digits[whole:]
    content.write(base64.b64decode(rest, validate=True))
    return content.getvalue()
