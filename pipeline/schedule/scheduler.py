"""The scheduler decides which jobs of a study run next, given the records so far."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

from pipeline.jobs.specs import Job
from pipeline.schedule.expansion import Expansion, Task
from pipeline.schedule.model import Model
from pipeline.schedule.queue import JobQueue
from pipeline.schedule.reuse import reusable_record
from pipeline.schedule.search import ModelSearch
from pipeline.schedule.seeds import Seeds, WaitingModel
from pipeline.schedule.tuning import RateTuning
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Entry
from pipeline.storage.records import Record, Status
from pipeline.study.schema import Study
from pipeline.study.setup import Changes


class News(NamedTuple):
    """A job has finished an epoch, has ended, or was found done."""

    entry: Entry
    record: Record


class Scheduler:
    """A scheduler walks through a study. Each task is answered from the folder if it can be, and is queued if not.

    After `start`, and until `finished`: `take_ready` gives jobs, `begin` the record for a worker, and `receive` takes
    what the worker made of it. When there is room for more than is queued, `propose` asks a search for a trial.
    """

    def __init__(self, study: Study, folder: Folder) -> None:
        self.study = study
        self.queue = JobQueue()
        self.entries: list[Entry] = []
        self.statuses: dict[str, Status] = {}
        """This has the status of each training and test that has ended, by key."""
        self.reused: dict[str, Record] = {}
        """This has the records of earlier runs that still stand, by key."""
        self.running: dict[str, int] = {}
        """This has the epochs that each running job has done, by key."""
        self.extensions = 0
        """The answer has called for more seeds this many times."""
        self._folder = folder
        self._expansion = Expansion(study)
        self._waiting: dict[str, list[Task]] = {}
        """This has the tasks that each queued job answers, by its key."""
        self._searches: deque[ModelSearch] = deque()
        """These searches have not ended, and are asked for trials in this order."""
        has_search = any(root.study.searches for root in self._expansion.roots)
        self._earlier = folder.manifest() if has_search else None
        """This is the manifest of the run before this one, whose trials an edited search may keep."""
        self._choices: dict[str, Changes] = {}
        """This has what each ended search chose, by `Branch.place`."""
        self._repeats: dict[str, list[WaitingModel]] = {}
        """This has the later repeats that wait for each search, by `Branch.place`."""
        self._tunings: dict[str, RateTuning] = {}
        """This has the tuning of each learning rate that is `auto`, by `Branch.place`."""
        self._seeds = Seeds(study)
        self._news: list[News] = []

    @property
    def finished(self) -> bool:
        """Return whether nothing is left to do."""
        return not self.queue.open and not self._searches

    @property
    def trials_on_offer(self) -> int:
        """Return how many trials the searches could propose now."""
        return sum(search.on_offer for search in self._searches)

    def start(self) -> None:
        """Go as far as the records allow. Afterwards the study is finished, or a job is queued."""
        for root in self._expansion.roots:
            if root.saved:
                self._folder.keep_model(root.saved.digest, root.saved.content())
            repeats = 1 if root.saved else self.study.most_seeds
            for repeat in range(repeats):
                for aside in (None, *self.study.checks):
                    self._train(Model(root, repeat, aside=aside), None)
        for task in self._expansion.baselines():
            self._submit(task)
        while not self.queue.open and self._searches:
            self.propose()
        self._carry_on()

    def _carry_on(self) -> None:
        """Do what waits for all else to end."""
        while self.finished and (start := self._start_in_place_of_a_lost_seed()):
            self._begin_tuning(start)
        self._add_seeds()

    def _start_in_place_of_a_lost_seed(self) -> WaitingModel | None:
        """Return the first repeat that waits for a tuning which never began, as the parent of repeat 0 was lost."""
        idle = (tuning for tuning in self._tunings.values() if tuning.start is None)
        waiting = [item for tuning in idle for item in tuning.waiting if not item.model.aside]
        return min(waiting, key=lambda item: item.model.repeat, default=None)

    def _add_seeds(self) -> None:
        """When all else has ended, look at the answer, and train the seeds that it still needs.

        Each look sees the same records however the jobs were ordered, so a resumed study takes the same steps.
        """
        while self.finished and self._seeds.may_grow and self._has_results():
            released = self._seeds.grow(self.entries, self._folder)
            self.extensions += bool(released)
            for model, parent in released:
                self._train(model, parent)
        while self.finished and (spare := self._seeds.release_spare(self._was_trained)):
            for model, parent in spare:
                self._train(model, parent)

    def _was_trained(self, model: Model, parent: Record | None) -> bool:
        """Return whether an earlier run finished a later repeat's training."""
        if model.lacks_rate:
            tuning = self._tunings.get(model.branch.place)
            model = replace(model, learning_rate=tuning.choice if tuning else None)
        if model.branch.search:
            if model.branch.place not in self._choices:
                return False
            model = model.choosing(self._choices[model.branch.place])
        return reusable_record(self._expansion.training(model, parent), self._folder) is not None

    def _has_results(self) -> bool:
        """Return whether there is an answer to look at.

        A preview has none if it only pretended that a job completed. After a failure, more seeds would only repeat it.
        """
        is_real = self._folder.keeps_writes or self.statuses.keys() <= self.reused.keys()
        return is_real and "failed" not in self.statuses.values()

    def _train(self, model: Model, parent: Record | None) -> None:
        """Submit a model's training. Where there is a search, repeat 0 runs it and the others take its choice."""
        settings = model.branch.search
        if self._seeds.holds_back(model, parent):
            return
        if model.lacks_rate:
            self._wait_for_rate(WaitingModel(model, parent))
        elif settings is None:
            self._submit_training(model, parent)
        elif model.repeat == 0 and not model.aside:
            self._resume_search(ModelSearch(model, parent, settings, self._folder))
        elif model.branch.place in self._choices:
            self._submit_training(model.choosing(self._choices[model.branch.place]), parent)
        else:
            self._repeats.setdefault(model.branch.place, []).append(WaitingModel(model, parent))

    def _wait_for_rate(self, waiting: WaitingModel) -> None:
        """Train a model once its branch has a learning rate. Repeat 0 begins the tuning."""
        model = waiting.model
        tuning = self._tunings.setdefault(model.branch.place, RateTuning(model.setup.training))
        tuning.waiting.append(waiting)
        if tuning.start is None and model.repeat == 0 and not model.aside:
            self._begin_tuning(waiting)
        for released in tuning.release():
            self._train(*released)

    def _begin_tuning(self, start: WaitingModel) -> None:
        tuning = self._tunings[start.model.branch.place]
        tuning.start = start
        self._follow_tuning(tuning)

    def _follow_tuning(self, tuning: RateTuning) -> None:
        """Submit the next tries of a tuning or, once it has chosen, the models that waited."""
        assert tuning.start is not None
        for model in tuning.next_tries():
            self._submit(self._expansion.training(model, tuning.start.parent))
        for released in tuning.release():
            self._train(*released)

    def _submit_training(self, model: Model, parent: Record | None) -> None:
        """Submit a training that is no trial. A repeat that an earlier release began without its own draws is kept."""
        task = self._expansion.training(model, parent)
        if model.repeat and not self._folder.record(task.job.key):
            earlier = self._expansion.training(model, parent, own_draws=False)
            if reusable_record(earlier, self._folder) or self._folder.has_checkpoint(earlier.job.key):
                task = earlier
        self._submit(task)

    def _resume_search(self, search: ModelSearch) -> None:
        """Ask for the trials in the journal at once, so that even a run that is interrupted early lists them."""
        self._searches.append(search)
        if self._earlier:
            search.take_over(self._earlier)
        while search.on_offer and search.next_is_journaled():
            self._ask(search)

    def propose(self) -> None:
        """Ask the next search that has a trial on offer. Call it late, so that the search knows the most."""
        for _ in range(len(self._searches)):
            search = self._searches[0]
            self._searches.rotate(-1)
            if search.on_offer:
                self._ask(search)
                self._carry_on()
                return

    def _ask(self, search: ModelSearch) -> None:
        if trial := search.ask():
            self._submit(self._expansion.trial(trial))
        else:
            self._follow_search(search)

    def take_ready(self) -> list[Job]:
        """Hand over the jobs that have become able to start since the last call."""
        return self.queue.take_ready()

    def begin(self, job: Job) -> Record:
        """Mark a job as running, and return the record that its worker fills in."""
        self.running[job.key] = 0
        tasks = self._waiting.get(job.key)
        return job.new_record(tasks[0].inputs if tasks else None)

    def interrupt(self, job: Job) -> None:
        """Mark a job as not running. Whoever took it will begin it again."""
        del self.running[job.key]

    def receive(self, record: Record) -> bool:
        """Take a running job's record, and return whether the job has ended, by itself or by being pruned."""
        tasks = self._waiting.get(record.key, [])
        if record.status == "running":
            self.running[record.key] = record.history[-1].epoch
            if not self._prunes(tasks[0], record):
                self._news += [News(task.entry, record) for task in tasks]
                return False
            record.status = "pruned"
        if tasks:  # shard jobs have none, and leave no record
            self._folder.save(record)
            del self._waiting[record.key]
        self.running.pop(record.key, None)  # a preview begins none
        self.queue.remove(record.key)
        for task in tasks:
            self._follow(task, record)
        self._carry_on()
        return True

    def take_news(self) -> list[News]:
        """Hand over what has happened since the last call."""
        news, self._news = self._news, []
        return news

    def _prunes(self, task: Task, record: Record) -> bool:
        """Report a running trial to its search, and return whether the search prunes it."""
        trial = task.trial
        return trial is not None and trial.search.report(trial.number, record)

    def _submit(self, task: Task) -> None:
        """Answer a task from a record if there is one, and otherwise let it wait for its job."""
        key = task.job.key
        self.entries.append(task.entry)
        if key in self._waiting:
            self._waiting[key].append(task)
        elif record := self._earlier_record(task):
            self._follow(task, record)
        else:
            self._waiting[key] = [task]
            self.queue.add(task.job)

    def _earlier_record(self, task: Task) -> Record | None:
        """Return the outcome of the task's job, from this run or from an earlier one."""
        key = task.job.key
        if key in self.statuses:
            return self._folder.record(key)
        record = reusable_record(task, self._folder)
        if record is None:
            return None
        if record.inputs != task.inputs:
            # Format 1 does not say what its plug-in imported. From now on, an edit there is noticed.
            record = record.model_copy(update={"format": 3, "inputs": task.inputs})
            self._folder.save(record)
        self.reused[key] = record
        return record

    def _follow(self, task: Task, record: Record) -> None:
        """Submit what was waiting for the end of a task."""
        self.statuses[record.key] = record.status
        self._news.append(News(task.entry, record))
        needs_rating = task.entry.kind == "train" and task.entry.rating
        if task.trial and needs_rating and record.status == "complete":
            self._submit(self._expansion.rating(task, record))
        elif task.trial:
            task.trial.search.tell(task.trial.number, training=task.training or record, outcome=record)
            self._follow_search(task.trial.search)
        elif task.model and task.model.aside == "learning rate":
            tuning = self._tunings[task.model.branch.place]
            tuning.tell(task.model, record)
            self._follow_tuning(tuning)
        elif task.model and record.status == "complete":
            self._follow_model(task.model, record)

    def _follow_model(self, model: Model, training: Record) -> None:
        """Submit the tests and the next stages of a trained model."""
        self._seeds.note(model, training)
        for test in self._expansion.tests(model, training):
            self._submit(test)
        for child in model.children():
            self._train(child, training if child.branch.parent else None)

    def _follow_search(self, search: ModelSearch) -> None:
        """If the search has ended, take its winner as the first repeat, and train the others."""
        if not search.finished:
            return
        self._searches.remove(search)
        if search.winner is None:
            return
        model = search.model.choosing(search.winner.tuned)
        self._choices[model.branch.place] = search.winner.tuned
        selected = model.selected or search.contested
        self._follow_model(replace(model, selected=selected), search.winner.training)
        for repeat, parent in self._repeats.pop(model.branch.place, []):
            self._train(repeat, parent)
