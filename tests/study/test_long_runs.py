"""Real processes: workers that die, Ctrl-C, and a Dask cluster on loopback."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, closing
from itertools import islice

import psutil
import pytest

from dmactl.errors import InvalidError, SolverError
from dmactl.study.cluster import ClusterWorkers
from dmactl.study.folder import Folder
from dmactl.study.local import LocalWorkers
from dmactl.study.results import Results
from dmactl.study.trials import Trial
from tests.study.support import TABLE, InProcess, run, small
from tests.support import SMALL_APERTURE, wait_until, write_config

TRIALS = [Trial(small(trials=40), 2, number) for number in range(40)]


def powers(records):
    return sorted(
        (each["trial"], each["outcomes"]["direct"]["radiated_power_mw"]) for each in records
    )


@pytest.mark.slow
def test_a_killed_worker_is_replaced_and_results_are_the_same():
    others = set(multiprocessing.active_children())
    with closing(LocalWorkers(TABLE, 2)) as workers:
        running = workers.run(reversed(TRIALS))
        records = list(islice(running, 3))
        (set(multiprocessing.active_children()) - others).pop().kill()
        records += running
    assert powers(records) == powers(InProcess().run(TRIALS))
    assert set(multiprocessing.active_children()) <= others


class Fatal:
    """A table that ends the worker which receives it."""

    def __reduce__(self):
        return os._exit, (9,)


def test_workers_that_keep_dying_end_the_run():
    workers = LocalWorkers(Fatal(), 1)
    with closing(workers), pytest.raises(SolverError, match="3 workers died on trial 0"):
        list(workers.run(iter(TRIALS)))


def test_ctrl_c_leaves_a_folder_that_resumes(tmp_path):
    config, output = write_config(tmp_path, {"aperture": SMALL_APERTURE}), tmp_path / "out"
    options = ["--methods=direct,digital", "--values=1,2", "--trials=1000000", "--workers=1"]
    process = subprocess.Popen(
        [sys.executable, "-m", "dmactl", "study", "users", "-c", config, "-o", output, *options],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # as at a terminal
    )
    folder = Folder(output)
    try:
        wait_until(lambda: len(list(folder.records())) >= 6, timeout_s=240)
        children = psutil.Process(process.pid).children()
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert process.returncode == 130
    interrupted = "Interrupted. Finished trials are kept: repeat the command to go on."
    assert errors.splitlines()[1:] == [interrupted]
    wait_until(lambda: not any(map(_is_alive, children)))

    settings, done = small(trials=10**6), Results(folder).count
    with folder.claimed(settings):
        assert folder.missing(settings)[0] == 2 * 10**6 - done
    run(tmp_path / "whole", small())
    first = [row for row in Results(folder).trial_rows() if row["trial"] < 3]
    assert first == list(Results(Folder(tmp_path / "whole")).trial_rows())


def _is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("address", ["nonsense://127.0.0.1:1", "tcp://127.0.0.1"])
def test_a_malformed_scheduler_address_is_explained(address):
    pytest.importorskip("distributed", reason="needs the extra `cluster`")
    with pytest.raises(InvalidError, match="give one like tcp://host:8786"):
        list(ClusterWorkers(TABLE, address, print).run(iter(TRIALS)))


@pytest.mark.slow
def test_dask_cluster_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the extra `cluster`")
    contact = tmp_path / "scheduler.json"
    with ExitStack() as stack:

        def start(*arguments):
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", "dask", *arguments, *local]
            environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
            process = subprocess.Popen(command, stderr=subprocess.DEVNULL, env=environment)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0", "--scheduler-file", contact)
        wait_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"), 240)
        address = json.loads(contact.read_text())["address"]
        options = ("--no-nanny", "--nthreads", "1", "--name")
        processes = {name: start("worker", address, *options, name) for name in "ab"}
        watcher = stack.enter_context(distributed.Client(address, set_as_default=False))
        watcher.wait_for_workers(2, timeout=240)

        workers = stack.enter_context(closing(ClusterWorkers(TABLE, address, print)))
        running = workers.run(iter(TRIALS))
        records = list(islice(running, 3))
        # The hardest one to lose: it made the table that every trial depends on.
        holder = next(at for at, keys in watcher.has_what().items() if "open" in str(keys))
        processes[watcher.scheduler_info()["workers"][holder]["name"]].kill()
        records += running
        wait_until(lambda: len(watcher.nthreads()) == 1)
    assert powers(records) == powers(InProcess().run(TRIALS))
