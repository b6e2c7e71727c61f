"""The manual's figures, links and examples. test_python.py runs the notebook of python.md."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import hbf
from docs.rebuild.pages import rebuilt_pages
from hbf.settings.training import FAST, Training
from pipeline.schedule.expansion import Expansion
from pipeline.schedule.model import Model
from pipeline.study.lineage import Branch
from pipeline.study.load import load_study
from tests.pipeline.support import ROOT, run_inline

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TINY = [
    "system.array=[2, 2]",
    "system.subcarriers=4",
    "data={train: 16, validation: 8, test: 8, calibration: 16}",
    "training={recipe: fast, epochs: 1, batch_size: 8}",
    "grid={network.width: [0.05, 0.1]}",
    "evaluate={}",
    "repeats=2",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_pages_agree_with_their_tables_and_docstrings():
    stale = [page.name for page, text in rebuilt_pages().items() if text != page.read_text(encoding="utf-8")]
    assert stale == [], "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_page_of_training_has_every_key_with_its_defaults():
    rows = re.findall(r"^\| `(\w+)` \| (.*?) \| (.*?) \|", (ROOT / "docs/training.md").read_text(), re.MULTILINE)
    assert {key for key, _, _ in rows} == Training.model_fields.keys() - {"recipe"}
    assert {key for key, _, fast in rows if fast != "the same"} == FAST.keys()


STUDIES = {f"{page.stem}-{index}": text for page in PAGES for index, text in enumerate(blocks(page, "yaml"))}


@pytest.mark.parametrize("name", STUDIES)
def test_an_example_is_a_valid_study(name, tmp_path):
    text = STUDIES[name]
    for model in re.findall(r"[\w/]+\.pt", text):
        (tmp_path / model).parent.mkdir(parents=True, exist_ok=True)
        hbf.save_model(hbf.make_network(hbf.System(), len(model), width=0.02), tmp_path / model)
    text = text.replace("{model: file, path: factory}", "{model: aerial}")  # the tests of importing cover a site
    text = text.replace("energy.py", str(ROOT / "studies/energy.py"))
    shutil.copy(ROOT / "examples/shared_mlp.py", tmp_path)
    (tmp_path / "example.yaml").write_text(text)
    study = load_study(str(tmp_path / "example.yaml"))
    written = set(re.findall(r"^(\w+):(?! null)", text, re.MULTILINE)) - {"extends"}
    assert written <= study.model_fields_set.union(*(member.model_fields_set for member in study.members().values()))
    assert Expansion(study).training(Model(Branch.roots(study)[0]), None).job.key


def test_the_example_of_impairments_runs(capsys):
    (code,) = blocks(ROOT / "docs/channels.md", "python")
    exec(code, {})
    assert 5 < float(capsys.readouterr().out.split()[0]) < 14.6  # an ideal link gives 14.6


@pytest.mark.slow
def test_the_commands_of_the_tutorial_run(tmp_path, cli, monkeypatch, empty_database, quick_study):
    """At a tiny size, and with the jobs done in this process. test_run.py has Ray and `hbf ui`."""
    monkeypatch.chdir(tmp_path)
    Path("runs").mkdir()
    shutil.copy(empty_database, "runs")
    lines = [line for block in blocks(ROOT / "docs/tutorial.md", "sh") for line in block.splitlines()]
    *commands, last = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("hbf ")]
    assert last == ["run", "own-network.yaml"]  # the next test runs it
    assert [command[0] for command in commands] == ["init", "plan", "run", "ui", "run"]
    printed = ""
    for command, *arguments in commands:
        if command in ("plan", "run"):
            arguments += [word for change in TINY for word in ("--set", change)]
        if command == "run":
            study = load_study(arguments[0], arguments[2::2])
            run_inline(study, Path("runs", study.name))
        if command != "ui":
            printed += cli(command, *arguments)
    assert "3-bit phases instead of ideal phases" in printed
    assert Path("runs", study.name, "report.html").exists()


@pytest.mark.slow
def test_the_tutorial_ends_with_a_figure_of_the_own_network(tmp_path, monkeypatch, short_design):
    monkeypatch.chdir(tmp_path)
    network, drawing = blocks(ROOT / "docs/tutorial.md", "python")
    study = blocks(ROOT / "docs/tutorial.md", "yaml")[-1]
    for name, text in {"shared_mlp.py": network, "own-network.yaml": study}.items():
        assert text == (ROOT / "examples" / name).read_text()
        Path(name).write_text(text)
    changes = [*TINY, "grid=null", "evaluate={system.snr_db: [0, 10]}", "repeats=1"]
    run_inline(load_study("own-network.yaml", changes), Path("runs/own-network"))
    names = {}
    with matplotlib.rc_context():
        exec(drawing, names)
    (legend,) = names["figure"].legends
    assert [text.get_text() for text in legend.get_texts()] == ["mine", "equivariant", "best classical chain"]
    assert b"/Type3" not in Path("rate.pdf").read_bytes()


def test_the_hosted_workflow_and_the_hooks_are_valid():
    tools = Path(sys.executable).parent
    workflow = ROOT / ".github/workflows/ci.yml"
    subprocess.run([tools / "check-jsonschema", "--builtin-schema", "vendor.github-workflows", workflow], check=True)
    assert "run: .ci/run" in workflow.read_text()
    from pre_commit.clientlib import load_config

    (hooks,) = load_config(str(ROOT / ".pre-commit-config.yaml"))["repos"]
    assert [hook["id"] for hook in hooks["hooks"]] == ["ruff-check", "ruff-format"]
