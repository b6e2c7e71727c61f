"""The table of a study's runs that `hbf ui` links to: a view that MLflow keeps in a tag of the experiment."""

import json
from typing import NamedTuple

from mlflow import MlflowClient

from pipeline.results.names import Names
from pipeline.storage.manifest import Manifest
from pipeline.tracking.identity import FOLDER_TAG, STUDY_TAG
from pipeline.tracking.names import condition_of, rounded_rate_name, run_name, varied_values

WINNER_TAG = "winner"
MAX_RATE_COLUMNS = 4
MAX_KEY_COLUMNS = 8
LEAST_NAME_PIXELS = 220
NAME_MARGIN_PIXELS = 70
CHARACTER_PIXELS = 6.6
STATUS_PIXELS = 40
RATE_MARGIN_PIXELS = 50
"""On a screen of 1500 pixels, MLflow's side panels leave the table 860."""
COLUMN_PIXELS = 170

_NAME_COLUMN = "attributes.`Run Name`"
_STATUS_COLUMN = "runDateAndNestInfo"
"""It cannot be hidden, and is narrowed to its icon."""
_TRAINING_PAGES = "workflowType=machine_learning"
_VIEW_TAG = "mlflow.sharedViewState."


def view_tag(manifest: Manifest) -> tuple[str, str]:
    """Return the tag's name and value: this study's runs, with their rates and the varied keys."""
    tests = (entry for entry in manifest.entries if entry.kind == "score")
    namer = Names(manifest.study)
    names = dict.fromkeys(rounded_rate_name(condition_of(entry, manifest.study.evaluate, namer)) for entry in tests)
    rates = [f"metrics.`{name}`" for name in list(names)[:MAX_RATE_COLUMNS] or ["rate"]]
    objective = ["metrics.`validation/objective`"] if manifest.study.has_search else []
    keys = list(dict.fromkeys(key for entry in manifest.entries for key in varied_values(entry)))
    others = [f"tags.`{WINNER_TAG}`", *objective, *(f"tags.`{key}`" for key in keys[:MAX_KEY_COLUMNS])]
    jobs = (entry for entry in manifest.entries if not entry.model and not entry.aside)
    longest = max((len(run_name(job, namer, has_repeats=True)) for job in jobs), default=0)
    name_pixels = max(LEAST_NAME_PIXELS, round(NAME_MARGIN_PIXELS + CHARACTER_PIXELS * longest))
    widths = {_NAME_COLUMN: name_pixels, _STATUS_COLUMN: STATUS_PIXELS}
    rate_widths = {rate: round(RATE_MARGIN_PIXELS + CHARACTER_PIXELS * len(rate.split("`")[1])) for rate in rates}
    state = {
        "searchFilter": f"tags.`{STUDY_TAG}` = '{manifest.id}'",
        "orderByKey": (objective or rates)[0],
        "orderByAsc": False,
        "selectedColumns": [*rates, *others],
        "columnOrder": [_NAME_COLUMN, _STATUS_COLUMN, *rates, *others, "duration"],
        "columnWidths": widths | rate_widths | dict.fromkeys(others, COLUMN_PIXELS),
    }
    return _VIEW_TAG + manifest.id, json.dumps(state)


class StudyLink(NamedTuple):
    name: str
    folder: str
    runs: str
    findings: str
    """Both are what follows the server's address."""


def study_links(client: MlflowClient) -> list[StudyLink]:
    """Return the links to the studies in an MLflow, the latest first. Its own start page is about language models."""
    experiments = {experiment.experiment_id: experiment for experiment in client.search_experiments()}
    runs = client.search_runs(list(experiments), "tags.kind = 'study'", order_by=["attributes.end_time DESC"])
    links = []
    for run in runs:
        tags = run.data.tags
        study = tags.get(STUDY_TAG, "")
        has_view = _VIEW_TAG + study in experiments[run.info.experiment_id].tags
        path = runs_path(run.info.experiment_id, study if has_view else None)
        # The run's own page has them too, but below its first screen.
        page = "/artifacts/findings.md" if tags.get("status") == "complete" else ""
        findings = f"/#/experiments/{run.info.experiment_id}/runs/{run.info.run_id}{page}?{_TRAINING_PAGES}"
        links.append(StudyLink(run.info.run_name, tags.get(FOLDER_TAG, ""), path, findings))
    return links


def runs_path(experiment_id: str, study_id: str | None) -> str:
    """Return the path of an experiment's runs in MLflow's UI, in a study's view."""
    view = f"&viewStateShareKey={study_id}" if study_id else ""
    return f"/#/experiments/{experiment_id}/runs?{_TRAINING_PAGES}{view}"
