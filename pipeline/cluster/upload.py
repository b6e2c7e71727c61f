"""The code that a cluster needs to run a study."""

import importlib
from pathlib import Path

import hbf
import pipeline
from pipeline.study.references import references
from pipeline.study.schema import Study


def modules_to_ship(study: Study) -> list[str]:
    """Return the paths of this code and of plug-in packages that are not installed. Plug-in files travel in jobs."""
    paths = [hbf.__path__[0], pipeline.__path__[0]]
    names = {holder[at] for holder, at, kind in references(study.model_dump(mode="json")) if kind == "code"}
    for top in sorted({name.replace(":", ".").partition(".")[0] for name in names if ".py:" not in name}):
        module = importlib.import_module(top)
        path = next(iter(getattr(module, "__path__", [module.__file__])))
        if "site-packages" not in Path(path).parts:
            paths.append(path)
    return list(dict.fromkeys(paths))
