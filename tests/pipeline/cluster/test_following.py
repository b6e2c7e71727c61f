"""`hbf submit` and a head that stays away. tests/deploy has one that comes back, and one that is restarted."""

from unittest.mock import Mock

import pytest

from hbf import HbfError, InputError
from pipeline.cluster.following import follow_job


def test_a_head_that_stays_away_ends_the_following_with_both_ways_to_go_on(monkeypatch, capsys):
    monkeypatch.setattr("pipeline.cluster.following.RECONNECT_SECONDS", 0.1)
    monkeypatch.setattr("pipeline.cluster.following.POLL_SECONDS", 0.01)
    client = Mock(**{"get_job_info.side_effect": ConnectionRefusedError})
    with pytest.raises(HbfError, match=r"(?s)the job goes on: FOLLOW.*submit the study again") as raised:
        follow_job(client, "job", "FOLLOW", is_known=True)
    assert not isinstance(raised.value, InputError)  # so the exit code is 1
    assert capsys.readouterr().out.count("does not answer") == 1
