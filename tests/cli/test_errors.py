"""The daemon's remedies, as they are typed on the command line."""

import pytest

from dmactl.cli.common import report_error
from dmactl.errors import DmactlError, LeasedError
from tests.support import users_at


@pytest.fixture
def printed(capsys):
    def refuse(call, *arguments):
        with pytest.raises(DmactlError) as raised:
            call(*arguments)
        report_error(raised.value)
        return capsys.readouterr().err.rstrip()

    return refuse


def test_a_remedy_follows_from_the_error_and_not_from_a_users_words(client, printed):
    name = "set best_effort"
    missing = printed(client.apply_beam, name)
    assert repr(name) in missing
    assert missing.endswith("(on the command line: `dmactl beams list`)")
    client.save_beam(name, client.plan(users_at(10)))
    taken = printed(client.save_beam, name, client.plan(users_at(10)))
    client.delete_beams([name])
    assert taken.endswith("(on the command line: --replace)")
    assert printed(client.plan, users_at(10, 10)).endswith("(on the command line: --best-effort)")


def test_taking_over_is_offered_only_while_somebody_holds_the_lease(capsys):
    for holder in ("bench", None):
        report_error(LeasedError("refused", holder=holder))
        assert ("--take-over" in capsys.readouterr().err) == bool(holder)


def test_a_job_that_has_the_antenna_says_how_to_end_it(client, printed):
    client.save_beam("held", client.plan(users_at(10)))
    job = client.call("beams.step", names="held", dwell_s=1, cycles=0)["job"]
    try:
        assert "`dmactl jobs cancel`" in printed(client.reconfigure, users_at(10))
    finally:
        client.cancel_job(job)
        client.delete_beams(["held"])
        client.safe()
