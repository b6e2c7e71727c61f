"""A path list in array files has a variable for each field, or one variable whose columns are the fields."""

from hbf.errors import InputError
from pipeline.importing.formats.choice import only_fit
from pipeline.importing.formats.contents import Contents
from pipeline.importing.options import Options
from pipeline.importing.paths.channels import pool_of_paths
from pipeline.importing.paths.columns import parse_mapping
from pipeline.importing.paths.fields import read_fields
from pipeline.importing.paths.matrix import read_matrix
from pipeline.importing.pool import Pool


def read_array_paths(contents: Contents, options: Options) -> Pool:
    """Read the fields by name. Where `--columns` gives only numbers, they may also be the columns of a matrix."""
    chosen = contents.within(options.variable)
    mapping = parse_mapping(options.columns)
    is_by_number = bool(mapping) and all(column.isdecimal() for column in mapping.values())
    if len(chosen.pieces) > 1 or not is_by_number:
        try:
            return pool_of_paths(read_fields(contents, chosen, mapping, options), options)
        except InputError:
            if not is_by_number or _are_alike(chosen, len(mapping)):
                raise
    return only_fit(chosen, lambda variable: read_matrix(contents, variable, mapping, options))


def _are_alike(contents: Contents, count: int) -> bool:
    """Return whether the first variables look like one for each field."""
    forms = [contents[name].describe() for name in contents.names[:count]]
    return len(forms) == count and len(set(forms)) == 1
