import pytest

from tests.pipeline.planted import plant, subject_of
from tests.pipeline.support import tiny_study


@pytest.fixture
def planted(tmp_path):
    """Return a function that gives the subject of a tiny study with these sections and true rates."""

    def run(rate=lambda training, test: 10.0, repeats=3, options=None, **sections):
        study = tiny_study(tmp_path, repeats=repeats, **sections)
        return subject_of(plant(study, tmp_path, rate, **options or {}))

    return run
