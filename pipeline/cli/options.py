"""Arguments that several commands share."""

from collections.abc import Sequence
from typing import Annotated

from typer import Argument, Option

StudyName = Annotated[str, Argument(metavar="STUDY", help="A study file, or the name of a shipped study.")]
OutFolder = Annotated[str, Argument(metavar="DIR", help="The output folder of a study: a path or an s3:// URI.")]
Out = Annotated[str | None, Option(metavar="DIR", help="Output folder: a path or an s3:// URI. Default: runs/NAME.")]
Shards = Annotated[
    str | None,
    Option(
        metavar="DIR",
        envvar="HBF_SHARDS",
        help="Shards to share between studies. Default: runs/_shards, or DIR/_shards.",
    ),
]
Set = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting; the value is YAML.")]
Profile = Annotated[str | None, Option(metavar="NAME", help="Apply one of the study's profiles, such as 'small'.")]
TrackingUri = Annotated[
    str | None,
    Option(metavar="URI", envvar="MLFLOW_TRACKING_URI", help="Any MLflow URI. Default: mlflow.db in runs, or in DIR."),
]
Force = Annotated[
    list[str] | None,
    Option(
        metavar="PATTERN",
        help="Redo the jobs with these words in their name (* is any text) or this key, and what follows them.",
    ),
]
SentWarnings = Annotated[str | None, Option("--warnings", hidden=True)]


def warnings_flag(warnings: Sequence[str]) -> str:
    """Return the flag by which `hbf run` on a copy of a study reports the warnings of the files that the user wrote."""
    return "--warnings=" + "\t".join(warnings)
