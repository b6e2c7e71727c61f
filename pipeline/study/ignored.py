"""Finding the values that a user wrote to no effect, and saying what was meant.

A later layer replaces a value on purpose. Any other value has to reach a training or a test.
"""

import shlex
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import to_jsonable_python

from hbf.errors import suggest
from pipeline.common.text import digest, show
from pipeline.study.changes import apply, present
from pipeline.study.checks import space_location
from pipeline.study.document import MISSING, Document, Location, Loss, Origin, Written, covering
from pipeline.study.lineage import Branch, is_condition
from pipeline.study.schema import Search, Study, cross
from pipeline.study.setup import Changes, Setup, in_order
from pipeline.study.space import corners, space_of, tuned_setup

MAX_SHOWN = 80
"""Characters of a value that a warning repeats."""


class Member(NamedTuple):
    """A variant, or a study without variants: as written, and validated."""

    document: Document
    study: Study


class _Use(NamedTuple):
    """A training, a trial or a test. Its document has only the losses since the use that it follows from."""

    document: Document
    setup: Setup


def ignored_values(document: Document, members: list[Member]) -> list[str]:
    """Return the warnings of a study. `document` is without the changes of its variants."""
    audit = _Audit()
    names = tuple(f"variants.{name}." for name in present(document, ("variants",)))
    for loss in document.losses:
        if loss.dropped and loss.new.key == "variants" and not f"{loss.old.key}.".startswith(names):
            audit.drop(loss)
    for member in members:
        audit.follow(member)
    return [*audit.warnings(), *_twins(document, members)]


def _twins(document: Document, members: list[Member]) -> Iterator[str]:
    firsts: dict[str, str | None] = {}
    for variant, study in members:
        cells = sorted({root.setup().model_dump_json() for root in Branch.roots(study)})
        jobs = digest([cells, study.model_dump(mode="json", include={"search", "stages"})])
        if (first := firsts.setdefault(jobs, variant.variant)) != variant.variant:
            yield document.describe(("variants", str(variant.variant)), f"it runs the same jobs as {first}.")


def axis_places(members: list[Member]) -> dict[str, str]:
    """Return `file:line: ` for each key that a grid, a search or the tests vary, and for `network`."""
    places = {"network": f"{members[0].document.origin(('network',)).place}: "}
    for document, study in members:
        grids = [("stages", index, "grid") for index in range(len(study.stages))]
        for axes in (("evaluate",), *grids, *(space_location(study, name) for name in study.searches), ("grid",)):
            places |= {key: f"{document.origin((*axes, key)).place}: " for key in present(document, axes)}
    return places


def _uses(branch: Branch, parent: Document, losses: list[Loss]) -> Iterator[_Use]:
    """Yield the uses of a branch and of all after it, with their changes put into the documents."""
    study, stage = branch.study, branch.stage
    later = 1 + max(origin.step for origin in (Origin(""), *parent.origins.values()))
    marks = {"step": later, "file": 0, "variant": None} if stage else {}
    at: Location = ("stages", study.stages.index(stage)) if stage else ()
    document = _changed(parent, branch.steps[-1][1] if stage else branch.cell, at, "grid", marks)
    document.losses += losses
    space = space_of(branch)
    if branch.search:
        if branch.search.start or any(map(is_condition, space)):  # which read the values that the search varies
            yield _Use(document, branch.setup())
        lowest = {key: dimension.extremes[0] for key, dimension in space.items()}
        for point in corners(branch):
            trial = _changed(document, lowest | point, at, "search.space", marks)
            trial.losses += document.losses
            yield _Use(trial, tuned_setup(branch, {branch.stage_name: point}))
        document = _changed(document, lowest, at, "search.space", marks)
    else:
        yield _Use(document, branch.setup())
    for changes, test in zip(cross(study.evaluate), branch.tests, strict=True):
        yield _Use(_changed(document, changes, (), "evaluate", {"step": later + 1}), test)
    for child in branch.children:
        yield from _uses(child, document, [])


def _changed(parent: Document, changes: Changes, at: Location, axes: str, marks: dict[str, Any]) -> Document:
    """Return a copy with the values that the `axes` of the study, or the stage `at` with its `set`, give one use.

    `marks` go into their origins.
    """
    document = parent.copy()
    for key in in_order(changes):
        if key.count(".") > 1:
            continue  # the weight of a mix replaces nothing
        if at and parent.at((*at, "set", key)) is not MISSING:
            apply(document, key, parent.change((*at, "set", key), **marks))
        else:
            origin = parent.origin((*at, *axes.split("."), key))._replace(axis=f"{axes}.{key}", spelling="", **marks)
            listed = Document("", {key: changes[key]}, {(key,): origin})
            apply(document, key, listed.change((key,), is_dotted=False))
    return document


class _Audit:
    """Collects what became of each written value in each use. A value is known by its key and its origin."""

    def __init__(self) -> None:
        self._drops: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
        """The dropped keys, by the cause and the advice."""
        self._reversals: dict[str, None] = {}
        """The warnings of values that lose to one that they were meant to replace."""
        self._reasons: dict[tuple[str, Origin], str] = {}
        """Why a value has no effect in some use, which matters only if it has none in any."""
        self._settled: set[tuple[str, Origin]] = set()
        """The values that take effect somewhere, or have a warning already."""

    def warnings(self) -> Iterator[str]:
        for (cause, advice), keys in self._drops.items():
            yield f"{cause}, which drops {', '.join(keys)}. {advice}"
        yield from self._reversals
        idle: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
        for (key, origin), reason in self._reasons.items():
            if (key, origin) not in self._settled:
                idle[origin.place, reason][key] = None
        for (place, reason), keys in idle.items():
            yield f"{place}: {', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect: {reason}"

    def follow(self, member: Member) -> None:
        """Go through the uses of a variant."""
        document, study = member
        in_full = _values(document)
        for root in Branch.roots(study):
            for use in _uses(root, document, document.losses):
                values = _values(use.document)
                for loss in use.document.losses:
                    if not loss.old.key.startswith(("profiles.", "variants.")):
                        self._judge(loss, values, use.setup)
                for written in values.values():
                    name = written.key, written.origin
                    if name in self._settled:
                        continue
                    if reason := _why_idle(written, study) or _why_unread(written, in_full, use.setup):
                        self._reasons.setdefault(name, reason)
                    else:
                        self._settled.add(name)

    def drop(self, loss: Loss) -> None:
        """Report a value that a whole section left out."""
        old, new, _ = loss
        key = old.key if new.key != "variants" else ".".join(old.key.split(".")[:2])
        advice = "To keep them, repeat them there."
        if new.origin.spelling and new.origin.file < old.origin.file:
            advice = "To keep them, repeat them in your own profile or variant of that name."
        elif new.origin.spelling:
            meant = [_spelt(new.origin, f"{new.origin.spelling}.{part}", value) for part, value in new.value.items()]
            advice = f"To keep them, write {', '.join(meant)}. Otherwise give their new values there."
        cause = f"{new.origin.place}: {new.origin.axis or new.origin.spelling or new.key} replaces the whole section"
        self._drops[cause, advice][f"{key} ({old.origin.place})"] = None
        self._settled.add((old.key, old.origin))

    def _judge(self, loss: Loss, values: dict[str, Written], setup: Setup) -> None:
        old, new, dropped = loss
        name = old.key, old.origin
        now = values.get(old.key) if dropped else covering(values, old.key)
        if dropped and now:  # its key has been given again since
            new, dropped = now, False
        only_removes = old.value in (None, {}, []) and not _is_setting(old.key)
        if only_removes and (dropped or old.origin.layer <= new.origin.layer):
            return
        if now and now.value == old.value:
            self._settled.add(name)
        elif now and now.origin.layer > old.origin.layer:
            return
        elif dropped and _would_change(setup, old) and not (old.origin.axis and new.origin.axis):
            self.drop(loss)
        elif not dropped and old.origin.rank >= new.origin.rank and _would_change(setup, old):
            self._reversals[f"{old.origin.place}: {old.key} {_gives_way(old, new)}"] = None
            self._settled.add(name)
        elif new.origin.layer <= old.origin.layer and not old.origin.axis and old.value != _default(setup, old.key):
            self._reasons.setdefault(name, f"it {_gives_way(old, new)}")


def _values(document: Document) -> dict[str, Written]:
    sections = (section for section in document.data if section != "profiles")
    return {key: written for section in sections for key, written in document.values((section,)).items()}


def _is_setting(key: str) -> bool:
    section, _, field = key.partition(".")
    return section in Setup.model_fields and bool(field)


def _gives_way(old: Written, new: Written) -> str:
    """Return what wins over a value, and how to write the value so that it takes effect."""
    axis, variant = new.origin.axis, new.origin.variant or old.origin.variant
    winner = f"{axis or new.key}{f' of variant {new.origin.variant}' if new.origin.variant else ''}"
    key, value = old.key, old.value
    if axis.endswith(f".{key}"):
        key, value = axis, [value] if axis.startswith("grid") else None
    elif axis or old.origin.variant == new.origin.variant:
        return f"gives way to {winner} ({new.origin.place}). Change it there."
    if variant and old.origin.step:
        key, variant = f"variants.{variant}.{key}", None
    advice = _spelt(old.origin, key, value) + (f" in variant {variant}" if variant else "")
    return f"gives way to {winner} ({new.origin.place}). To set it, {'add' if value is None else 'write'} {advice}."


def _spelt(origin: Origin, key: str, value: Any) -> str:
    text = show(value) if len(show(value)) <= MAX_SHOWN else "..."
    return f"--set {shlex.quote(f'{key}={text}')}" if origin.place.startswith("--set ") else f"'{key}: {text}'"


def _why_idle(written: Written, study: Study) -> str | None:
    """Return why a key of a search is not read, if the variant has no search."""
    section, field, *_ = *written.key.split("."), ""
    if section != "search" or written.value in (None, {}) or study.search:
        return None
    if field not in Search.key_names():
        return f"'{field}' is an unknown key. {suggest(field, Search.key_names())}"
    return "a search runs only in the variants that give it a 'search.space'."


def _why_unread(written: Written, others: dict[str, Written], setup: Setup) -> str | None:
    """Return why a use does not read a setting, unless a later layer has changed the section. Axes warn themselves."""
    key, value, origin = written
    section, _, field = key.partition(".")
    if not _is_setting(key) or origin.axis or value == _default(setup, key):
        return None
    if any(name.startswith(f"{section}.") and other.origin.layer > origin.layer for name, other in others.items()):
        return None
    if field not in getattr(setup, section).key_names():
        return f"no {section} that the study runs has such a key."
    reason = setup.keys_without_effect().get(key)
    return f"{reason}." if reason and not _would_change(setup, written._replace(value=_default(setup, key))) else None


def _default(setup: Setup, key: str) -> Any:
    section, _, name = key.partition(".")
    field = type(getattr(setup, section)).model_fields.get(name) if _is_setting(key) else None
    return to_jsonable_python(field.default, serialize_unknown=True) if field else MISSING


def _would_change(setup: Setup, written: Written) -> bool:
    """Return whether a use would give other results with this value."""
    key = written.key
    if not _is_setting(key):
        return True
    section, field, *_ = key.split(".")
    if field not in getattr(setup, section).key_names():
        return False
    try:
        other = setup.changed({key: written.value})
    except ValidationError:
        return True
    unread = key in setup.keys_without_effect() and key in other.keys_without_effect()
    return other.value(key) != setup.value(key) and not unread
