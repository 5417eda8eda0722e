"""Seeing a job through to its end, and giving it readings from a function of the user's."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmactl.client.sharing import SharingCalls
from dmactl.errors import DmactlError, InvalidError, NoReplyError, StaleError
from dmactl.solution import Solution

OnProgress = Callable[[dict[str, Any]], None]
ReceiverFunction = Callable[[Solution], ArrayLike]
_POLL_S = 0.25
_LONGEST_CAUSE = 1000


class ReceiverCalls(SharingCalls):
    def _start(self, method: str, receiver: ReceiverFunction | None, /, **options: Any) -> Any:
        """Start a job that measures with this function or, without one, as `options` say."""
        if receiver is not None:
            if not callable(receiver):
                raise InvalidError("receiver: must be a function of a solution", field="receiver")
            if options.get("source") not in (None, "receiver"):
                raise InvalidError("source: cannot go with a receiver of your own", field="source")
            options["source"] = "receiver"
        return self._control(method, **options)

    def _see_through(
        self, job: str, on_progress: OnProgress | None, receiver: ReceiverFunction | None = None
    ) -> Any:
        """The job's result. An exception here, or Ctrl-C, cancels it."""
        try:
            if receiver is not None:
                self._answer(job, receiver, on_progress)
            return self.wait_for_job(job, on_progress)
        except NoReplyError:
            raise
        except BaseException:
            with suppress(DmactlError):
                self.cancel_job(job)
            raise

    def _answer(self, job: str, receiver: ReceiverFunction, on_progress: OnProgress | None) -> None:
        polling: dict[str, Any] = {"job": job, "wait_s": min(_POLL_S, self.timeout_s / 2)}
        status = self.call("receiver.next", **polling)
        while status["state"] == "running":
            if on_progress is not None:
                on_progress(status)
            if (wanted := status["wanted"]) is not None:
                answer = polling | {"reading": wanted["reading"]}
                try:
                    values = receiver(Solution.from_dict(wanted["solution"]))
                    answer[wanted["wants"]] = _as_array(values, wanted["wants"])
                except Exception as error:
                    with suppress(DmactlError):
                        self._report_fault(error, answer)
                    raise
                # Stale: the job has moved on meanwhile, and its status will say how.
                with suppress(StaleError):
                    status = self._control("receiver.answer", **answer)
                    continue
            status = self.call("receiver.next", **polling)

    def _report_fault(self, error: Exception, answer: dict[str, Any]) -> None:
        cause = f"{type(error).__name__}: {error}"[:_LONGEST_CAUSE]
        cause = cause.encode(errors="replace").decode()
        if ended := self._control("receiver.answer", **answer, error=cause)["error"]:
            error.add_note(f"dmactl: {ended['message']}")


def as_readings(values: ArrayLike, name: str, *, real: bool) -> NDArray[Any]:
    """An array that the daemon can take, in which None has become NaN."""
    try:
        array = np.asarray(values, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InvalidError(f"{name}: must be numbers in rows of equal length") from None
    if real and np.nan_to_num(array.imag).any():
        raise InvalidError(f"{name}: must be real, and not complex")
    return array.real.copy() if real else array


def _as_array(values: ArrayLike | None, wants: str) -> NDArray[Any]:
    if values is None:
        raise InvalidError("the receiver returned None instead of its reading")
    # At least one axis, or a lone NaN would travel as null, which means "not given".
    return np.atleast_1d(as_readings(values, "the receiver's reading", real=wants == "power_dbm"))
