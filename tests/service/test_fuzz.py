"""Short versions of the runs with generated input."""

from benchmarks.faults import parsers, requests
from dmactl.service.commands import all_commands


def test_generated_requests_are_refused_cleanly_and_change_nothing(tmp_path):
    figures, faults = requests.run(tmp_path, count=1000, seed=1)
    assert faults == []
    assert (figures["commands"], figures["bad requests"]) == (len(all_commands()), 1000)


def test_every_parser_refuses_spoiled_input_in_its_own_words(tmp_path):
    figures, faults = parsers.run(tmp_path, count=15, seed=0)
    assert faults == []
    assert figures["parsers"] >= 30
