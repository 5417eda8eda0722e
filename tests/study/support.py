"""Small studies, solved in the test's own process."""

import csv

from rich.console import Console

from dmactl import Aperture, CalibrationTable
from dmactl.study.folder import Folder
from dmactl.study.runner import run_studies
from dmactl.study.settings import settings_for
from dmactl.study.trials import run_trial
from tests.support import SMALL_APERTURE

TABLE = CalibrationTable.ideal(256)


class InProcess:
    def __init__(self, table=TABLE):
        self.table, self.solved = table, []

    def run(self, trials):
        for trial in trials:
            self.solved.append((trial.value, trial.number))
            yield run_trial(self.table, trial)


def small(name="users", table=TABLE, **options):
    defaults = {"methods": ["direct", "digital"], "values": [1, 2], "trials": 3}
    return settings_for(name, table, Aperture(**SMALL_APERTURE), **defaults | options)


def run(path, settings, table=TABLE, **options):
    """Return the trials that had to be solved."""
    workers = InProcess(table)
    list(run_studies([(Folder(path), settings)], workers, Console(quiet=True), **options))
    return workers.solved


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))
