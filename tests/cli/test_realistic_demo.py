"""`dmactl demo --realistic`."""

import re

from tests.support import run_cli


def test_each_step_of_the_story_does_what_it_says(tmp_path):
    shown = run_cli("demo", "--realistic", "--output", tmp_path / "story.svg")
    assert shown.returncode == 0, shown.stderr
    rows = re.findall(
        r"^ *(uncalibrated|calibrated|sounded|trimmed) +(.*)$", shown.stdout, re.MULTILINE
    )
    worst_db = {step: float(cells.split()[-2]) for step, cells in rows}
    assert max(worst_db["uncalibrated"], worst_db["calibrated"]) < 10 < 22 < worst_db["sounded"]
    assert worst_db["trimmed"] > 29
    assert "(simulated)" in (tmp_path / "story.svg").read_text(encoding="utf-8")
