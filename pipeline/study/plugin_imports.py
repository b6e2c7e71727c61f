"""The code of the plug-ins that a study or a job names: what counts in a key, and what travels."""

import functools
import re
import sys
from pathlib import Path, PurePath
from typing import Any

from hbf.settings.code import Code, module_name
from hbf.settings.plugins import code_of, name_in, names_a_file, pin_code
from pipeline.common.text import digest
from pipeline.study.references import plugins_in, references


@functools.cache
def package_code(reference: str) -> Code:
    """Return the code of a plug-in that is named as a module.

    It is read once in a run, so that an edit meanwhile does not split the run's jobs into two kinds.
    """
    return code_of(reference)


def plugin_digest(reference: str) -> str:
    """Return what stands for a plug-in in a key: its class's name and its source, with the imports of a file."""
    module, _, name = reference.rpartition(":")
    if names_a_file(reference):
        code = code_of(reference)
        return digest([code.source, name, code.imports] if code.imports else [code.source, name])
    sources = {module_name(file): source for file, source in package_code(reference).imports.items()}
    if module not in sources:  # it is part of this product, or lies where its package's first folder does not lead
        sources[module] = Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")
    return digest([sources[module], name])


def imports_digest(data: Any) -> str | None:
    """Return a digest of the local files that the plug-in modules named in JSON `data` import, if there are any."""
    found = []
    modules = {name.rpartition(":")[0]: name for name in plugins_in(data) if not names_a_file(name)}
    for module, reference in sorted(modules.items()):
        sources = {module_name(file): source for file, source in package_code(reference).imports.items()}
        found += [source for name, source in sorted(sources.items()) if source and name != module]
    return digest(found) if found else None


def sources_for(job: Any) -> dict[str, str]:
    """Return the text of each plug-in file in a job's JSON data, by reference, and of its imports by REFERENCE/PATH."""
    sources = {}
    for reference in filter(names_a_file, plugins_in(job)):
        code = code_of(reference)
        sources[reference] = code.source
        sources |= {f"{reference}/{file}": source for file, source in code.imports.items()}
    return sources


def code_in(sources: dict[str, str], reference: str) -> Code:
    """Return the code of one plug-in from what `sources_for` gave."""
    prefix = f"{reference}/"
    imports = {name.removeprefix(prefix): source for name, source in sources.items() if name.startswith(prefix)}
    return Code(path=reference.rpartition(":")[0], source=sources[reference], imports=imports)


def pin_sources(job: Any, sources: dict[str, str]) -> None:
    """Let the plug-ins in a job's JSON data run the text that `sources_for` gave, whatever their files hold here."""
    for reference in plugins_in(job):
        if reference in sources:
            pin_code(reference, code_in(sources, reference))


def copy_plugins(study: Any, sources: dict[str, str]) -> dict[str, str]:
    """Point a study's JSON data at copies of the plug-in files in `sources`. Return their text by relative path."""
    files = {}
    for holder, index, kind in references(study, with_profiles=True):
        if kind != "code" or holder[index] not in sources:
            continue
        code = code_in(sources, holder[index])
        folder = f"code/{digest([code.source, code.imports])[:8]}"
        main = _file_name(code)
        files[f"{folder}/{main}"] = code.source
        files |= {f"{folder}/{file}": source for file, source in code.imports.items()}
        holder[index] = f"{folder}/{main}:{name_in(holder[index])}"
    return files


def _file_name(code: Code) -> str:
    """Return the name of the file itself, unless that is unusual or is the name of another of the files."""
    name = f"{PurePath(code.path).stem}.py"
    is_plain = re.fullmatch(r"[\w-]+\.py", name)
    return name if is_plain and code.imports.get(name, code.source) == code.source else "plug-in.py"
