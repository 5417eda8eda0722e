"""`dmactl demo --realistic`, on a smaller antenna, whose fit is ten times as quick."""

import re
import subprocess
import sys

import pytest

SCRIPT = """
from functools import partial
from dmactl.cli import main
from dmactl.cli.start.demos import realistic
realistic.run = partial(realistic.run, strips=12, elements=8)
main()
"""


@pytest.mark.slow
def test_each_step_of_the_story_does_what_it_says(tmp_path):
    command = [sys.executable, "-c", SCRIPT, "demo", "--realistic", "-o", tmp_path / "story.svg"]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert shown.returncode == 0, shown.stderr
    steps = "uncalibrated|calibrated|sounded|trimmed"
    rows = re.findall(rf"^ *({steps}) +(.*)$", shown.stdout, re.MULTILINE)
    worst_db = {step: float(cells.split()[-2]) for step, cells in rows}
    assert max(worst_db["uncalibrated"], worst_db["calibrated"]) < 10 < 20 < worst_db["sounded"]
    assert worst_db["trimmed"] > 29
    assert "(simulated)" in (tmp_path / "story.svg").read_text(encoding="utf-8")
