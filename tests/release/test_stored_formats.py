"""Files written in format 1 must keep opening. Add a folder for each new format, and never rewrite an old one."""

import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import hbf
from hbf.seeds import derive_seed
from pipeline.data.shards import decode
from tests.pipeline.support import results

STORED = Path(__file__).with_name("format-1")


def test_stored_models_give_their_stored_rates_on_a_stored_shard():
    for row in results(STORED):
        model = hbf.load_model(STORED / row["model"])
        channels, _ = decode((STORED / "test-shard.parquet").read_bytes(), model.system, "shard")
        stored = pq.read_table(STORED / row["rates"])["sum_rate"].to_pylist()
        assert hbf.score(model, channels, derive_seed(0, "test")).rates.tolist() == pytest.approx(stored, abs=0.01)


def test_stored_records_give_their_stored_results(tmp_path, cli, quick_figures):
    shutil.copytree(STORED, tmp_path / "study", ignore=shutil.ignore_patterns("results.parquet"))
    cli("report", tmp_path / "study")
    stored = results(STORED)
    assert [{column: row[column] for column in stored[0]} for row in results(tmp_path / "study")] == stored
    assert len(results(STORED)) == 2
