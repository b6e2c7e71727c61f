"""This module finds the code that a cluster needs to run a study."""

from pathlib import Path

import hbf
import pipeline
from hbf.settings.code import is_installed, local_names
from hbf.settings.plugins import names_a_file
from pipeline.study.plugin_imports import package_code
from pipeline.study.references import plugins_in
from pipeline.study.schema import Study


def modules_to_ship(study: Study) -> list[str]:
    """Return the paths of this code and of plug-in packages that are not installed. Plug-in files travel in jobs."""
    paths = [hbf.__path__[0], pipeline.__path__[0]]
    for reference in plugins_in(study.model_dump(mode="json")):
        if names_a_file(reference):
            continue
        code = package_code(reference)
        folder = Path(code.path).parent
        if is_installed(folder):
            continue
        for name in sorted(local_names(code)):
            is_one_file = f"{name}.py" in code.imports
            path = folder / f"{name}.py" if is_one_file else folder / name
            paths.append(str(path))
    return list(dict.fromkeys(paths))
