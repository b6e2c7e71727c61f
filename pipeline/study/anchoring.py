"""Making the paths in a study file absolute, because its jobs run elsewhere."""

import contextlib
import sys
from pathlib import Path

from hbf.errors import InputError
from hbf.settings.plugins import MODEL_SUFFIX, names_a_file, pin_code
from pipeline.storage.store import Store
from pipeline.study.document import Document
from pipeline.study.references import plugins_in, references
from pipeline.study.saved import model_names, read_saved


def anchor(document: Document, folder: Path) -> None:
    """Let the relative paths of imports, plug-ins and saved models start from `folder`."""
    for holder, index, kind in references(document.data, with_profiles=True):
        if kind == "data":
            holder[index] = Store.at(holder[index], folder).uri
            continue
        location, _, name = holder[index].rpartition(":")
        if (folder / f"{location}.py").is_file():
            location += ".py"
        if names_a_file(f"{location}:{name}"):
            holder[index] = f"{Store.at(location, folder).uri}:{name}"
        elif str(folder) not in sys.path:
            sys.path.append(str(folder))
    _anchor_models(document, folder)


def _anchor_models(document: Document, folder: Path) -> None:
    """A stage that gives a model's path as its `from` gets the model's name there."""
    written = document.data.get("models")
    if not isinstance(written, list) or not all(isinstance(path, str) for path in written):
        return  # validation says what is wrong
    document.data["models"] = [Store.at(path, folder).uri for path in written]
    names = model_names(document.data["models"])
    stages = document.data.get("stages")
    if isinstance(stages, list):
        for stage in stages:
            if isinstance(stage, dict) and stage.get("from") in written:
                stage["from"] = names[written.index(stage["from"])]


def pin_plugins(document: Document) -> None:
    """Read the study's plug-in files now, so that an edit during the run does not change jobs that have their keys."""
    for reference in filter(names_a_file, plugins_in(document.data)):
        path = reference.rpartition(":")[0]
        if path.endswith(MODEL_SUFFIX):
            _pin_carried_code(reference, path, document)
        else:
            with contextlib.suppress(OSError, SyntaxError, UnicodeError):  # validation says what is wrong
                pin_code(reference)


def _pin_carried_code(reference: str, path: str, document: Document) -> None:
    try:
        origin = read_saved(path, "").origin
    except InputError as error:
        raise document.error(("network", "name"), str(error)) from error
    if origin is None:
        raise document.error(("network", "name"), f"{path} carries no code; name the file that defines its class")
    pin_code(reference, origin.code)
