"""Turning a study into jobs, each as soon as the results it depends on are known."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from pipeline.common.text import digest, show_model, show_settings
from pipeline.jobs.specs import Ranking, ScoreJob, TrainJob
from pipeline.schedule.queue import Board
from pipeline.schedule.search import CellSearch
from pipeline.storage.folder import Folder
from pipeline.storage.records import Entry, Record
from pipeline.study.lineage import Branch, varied_keys
from pipeline.study.schema import SCRATCH, Study
from pipeline.study.setup import Changes, Condition, Setup


def _values(setup: Setup, keys: Iterable[str]) -> dict[str, Any]:
    return {key: setup.value(key) for key in keys}


class Expansion:
    """Puts grid x search x repeats x stages x tests on a board."""

    def __init__(self, study: Study, board: Board, folder: Folder, *, rehearsal: bool = False) -> None:
        self.study, self.board = study, board
        self._trained, self._tested = varied_keys(study)
        roots = Branch.roots(study)
        for root in roots if study.repeats else ():
            if study.search:
                search = CellSearch(root, study.search, folder, rehearsal=rehearsal)
                board.sources.append(partial(self._ask, root, search))
                # At once, so that even a run that is interrupted early lists all that is done.
                while search.replaying and self._ask(root, search):
                    pass
            else:
                self._repeat(root, {}, first=0)
        self._baselines(roots)

    def _ask(self, root: Branch, search: CellSearch) -> bool:
        if (asked := search.ask()) is None:
            return False
        number, tuned = asked

        def tell(record: Record) -> None:
            search.tell(number, record)
            if search.finished and search.winner:
                # The winning trial is the first repeat.
                _, best, winner = search.winner
                self._follow(root, best, 0, winner)
                self._repeat(root, best, first=1)

        job = self._job(root, tuned, 0, ranking=search.ranking)
        self.board.want(job, self._entry(root, tuned, 0, trial=number), tell, partial(search.should_prune, number))
        return True

    def _repeat(self, root: Branch, tuned: Changes, first: int) -> None:
        for repeat in range(first, self.study.repeats):
            self._train(root, tuned, repeat)

    def _train(self, branch: Branch, tuned: Changes, repeat: int, parent: str | None = None) -> None:
        job = self._job(branch, tuned, repeat, parent)
        self.board.want(job, self._entry(branch, tuned, repeat), partial(self._follow, branch, tuned, repeat))

    def _job(
        self, branch: Branch, tuned: Changes, repeat: int, parent: str | None = None, ranking: Ranking | None = None
    ) -> TrainJob:
        stage = branch.stage
        return TrainJob(
            seed=self.study.seed,
            setup=branch.setup(tuned).for_training(),
            repeat=repeat,
            parent=parent if stage and stage.source != SCRATCH else None,
            freeze=tuple(sorted(stage.freeze)) if stage else (),
            ranking=ranking,
        )

    def _follow(self, branch: Branch, tuned: Changes, repeat: int, record: Record) -> None:
        """Test a trained model and start the stages after it."""
        if record.status != "complete":
            return
        network, entry = branch.setup(tuned).network, self._entry(branch, tuned, repeat)
        for test in branch.tests():
            job = ScoreJob(
                seed=self.study.seed,
                condition=test.condition,
                samples=test.data.test,
                model=record.key,
                network=network,
            )
            name = f"{entry.name} | test {show_settings(_values(test, self.study.evaluate))}".strip()
            update = {"kind": "score", "name": name, "model": record.key, "test": _values(test, self._tested)}
            self.board.want(job, entry.model_copy(update=update))
        for child in branch.children():
            self._train(child, tuned, repeat, record.key)

    def _entry(self, branch: Branch, tuned: Changes, repeat: int, trial: int | None = None) -> Entry:
        setup = branch.setup(tuned)
        method, axes = setup.network.name.rpartition(":")[2], _values(setup, branch.axes)
        words = [show_model(method, branch.stage.name if branch.stage else None, axes)]
        if trial is not None:
            words.append(f"trial {trial}")
        elif self.study.repeats > 1:
            words.append(f"repeat {repeat}")
        return Entry(
            kind="train",
            name=" ".join(words),
            method=method,
            stage=branch.stage_name,
            repeat=repeat,
            axes=axes,
            train=_values(setup, self._trained),
            trial=trial,
            tuned=tuned,
        )

    def _baselines(self, roots: list[Branch]) -> None:
        """Score each baseline once in each distinct test condition."""
        tests = {
            digest([test.condition.model_dump(mode="json"), test.data.test]): test
            for root in roots
            for branch in root.walk()
            for test in (branch.tests() if self.study.baselines else ())
        }
        for baseline in self.study.baselines:
            method = baseline.label or baseline.describe()
            for test in tests.values():
                if baseline.applies(test.system):
                    job = ScoreJob(
                        seed=self.study.seed,
                        condition=Condition(system=baseline.essential(test.system), channel=test.channel),
                        samples=test.data.test,
                        baseline=baseline.model_copy(update={"label": None}),
                        calibration=test.data.calibration,
                    )
                    values = _values(test, self._tested)
                    name = f"{method} {show_settings(values)}".strip()
                    self.board.want(job, Entry(kind="score", name=name, method=method, test=values))
