"""The client's calls for the history of changes."""

from typing import Any

from dmactl.client.connection import Connection
from dmactl.solution import Solution

_PAGE = 1000


class HistoryCalls(Connection):
    def history(self, limit: int | None = 20) -> list[dict[str, Any]]:
        """Summaries of the latest changes, newest first. A limit of None gives them all."""
        changes: list[dict[str, Any]] = []
        while wanted := _PAGE if limit is None else min(limit - len(changes), _PAGE):
            before = changes[-1]["generation"] if changes else None
            page = self.call("history.list", limit=wanted, before=before)["changes"]
            changes += page
            if len(page) < wanted:
                break
        return changes

    def history_entry(
        self, generation: int | None = None, *, at_unix_s: float | None = None
    ) -> dict[str, Any]:
        """One change whole, by generation or by a time when it was in force.

        Its `solution` is a `Solution`.
        """
        entry = dict(self.call("history.get", generation=generation, at_unix_s=at_unix_s))
        return entry | {"solution": Solution.from_dict(entry["solution"])}

    def apply_again(self, generation: int, **options: Any) -> Solution:
        """Set the pattern and precoders of an earlier generation."""
        return Solution.from_dict(self._control("history.apply", generation=generation, **options))
