"""This module shows the log of a submitted job, through outages of the head and of the network."""

import re
import sys
import time

from ray.exceptions import AuthenticationError
from ray.job_submission import JobDetails, JobStatus, JobSubmissionClient

from hbf.errors import HbfError, InputError
from pipeline.common.text import duration

POLL_SECONDS = 1.0
MAX_POLL_SECONDS = 10.0
POLL_TIME_SHARE = 0.1
"""Each answer holds the whole log, so a long one is asked for less often: for about this share of the time."""
RECONNECT_SECONDS = 300
"""A head that does not answer is waited for this long."""

STOPPED_EXIT_CODE = 130
"""A stopped job ends as a command does after Ctrl-C."""
EXPLAINED_EXIT_CODES = (1, 2)
"""A run that ends with one of these has said why in its log."""

_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_RAY_CHATTER = re.compile(r"\d{4}-\d\d-\d\d [\d:,]+\s+INFO \S+ -- |Running entrypoint for job ")
_SUBMIT_AGAIN = "submit the study again with the same --out: it goes on from its last finished epochs."


def follow_job(client: JobSubmissionClient, job: str, command: str, *, is_known: bool) -> int:
    """Print a job's log until it ends, and return its exit code.

    The user can follow the job again with `command`. `is_known` says that the cluster has had the job, so that its name
    is no mistake.
    """
    shown = 0
    while True:
        start = time.monotonic()
        details, log = _state_of(client, job, command, is_known=is_known)
        is_known = True
        ended = details.status.is_terminal()
        end_of_whole_lines = len(log) if ended else log.rfind("\n") + 1
        _show(log[shown:end_of_whole_lines])
        shown = max(shown, end_of_whole_lines)
        if ended:
            return _exit_code(details)
        pause = (time.monotonic() - start) / POLL_TIME_SHARE
        time.sleep(min(max(POLL_SECONDS, pause), MAX_POLL_SECONDS))


def _state_of(client: JobSubmissionClient, job: str, command: str, *, is_known: bool) -> tuple[JobDetails, str]:
    """Return a job's details and its log, waiting for a head that does not answer."""
    deadline = None
    while True:
        try:
            state = client.get_job_info(job), client.get_job_logs(job)  # in this order, an ended job's log is whole
        except AuthenticationError as error:
            raise HbfError(
                f"the head no longer takes the token. If it has restarted, take its new token and {_SUBMIT_AGAIN}"
            ) from error
        except (OSError, RuntimeError) as error:  # the second is how the client reports every status but 200
            if "status code 404" in str(error):
                if not is_known:
                    raise InputError(f"the cluster has no job {job}; 'ray job list' shows those it has") from error
                raise HbfError(
                    f"the cluster has lost job {job}, as when its head restarts. To go on, {_SUBMIT_AGAIN}"
                ) from error
            limit = duration(RECONNECT_SECONDS)
            if deadline is None:
                deadline = time.monotonic() + RECONNECT_SECONDS
                print(f"warning: Ray's head does not answer. Trying again for up to {limit}.", flush=True)
            elif time.monotonic() > deadline:
                raise HbfError(
                    f"Ray's head has not answered for {limit} ({error!s:.200}).\n"
                    f"If only the network is down, the job goes on: {command}\n"
                    f"If the head is lost, start the cluster and {_SUBMIT_AGAIN}"
                ) from error
            time.sleep(POLL_SECONDS)
        else:
            if deadline is not None:
                print("Ray's head answers again.", flush=True)
            return state


def _show(text: str) -> None:
    for line in _COLOUR.sub("", text).splitlines():
        if not _RAY_CHATTER.match(line):
            print(line, flush=True)


def _exit_code(details: JobDetails) -> int:
    if details.status == JobStatus.SUCCEEDED:
        return 0
    if details.status == JobStatus.STOPPED:
        return STOPPED_EXIT_CODE
    if details.driver_exit_code in EXPLAINED_EXIT_CODES:
        return int(details.driver_exit_code)
    cause = _COLOUR.sub("", details.message or "the job failed")
    print(f"error: {cause}\nTo go on, {_SUBMIT_AGAIN}", file=sys.stderr)
    return 1
