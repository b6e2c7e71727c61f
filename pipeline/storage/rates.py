"""A test's rates are a Parquet file with a row for each sample.

Format 2 adds `site_users` on imported channels. Format 3 adds `metric`, where that is not the sum rate.
"""

import json
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hbf.errors import InputError

FORMAT = 3
RATE_BYTES = 4
SITE_USER_BYTES = 11
"""A number has 8 bytes in a dictionary, and an index into that."""
FOOTER_BYTES = 2048
"""A file has at most this much besides its columns."""


class Rates(NamedTuple):
    """A test measured these rates on S samples of K users, in bit/s/Hz."""

    sum_rates: np.ndarray
    """The sum rates have the shape `[S]`."""
    user_rates: np.ndarray | None = None
    """The users' own rates have the shape `[S, K]`. The first release did not store them."""
    site_users: np.ndarray | None = None
    """These numbers have the shape `[S, K]`, and are equal where an imported user comes again."""
    metric: np.ndarray | None = None
    """The values of a metric other than the sum rate have the shape `[S]`."""

    @property
    def judged(self) -> np.ndarray:
        """These `[S]` values are what the test is judged by."""
        return self.sum_rates if self.metric is None else self.metric


def encode_rates(
    sum_rates: np.ndarray,
    user_rates: np.ndarray | None,
    site_users: np.ndarray | None,
    metric: np.ndarray | None = None,
) -> bytes:
    """Return the content of a file with these arrays, which `Rates` describes."""
    columns = {"sum_rate": sum_rates} | ({} if metric is None else {"metric": metric})
    for name, by_user in (("user_rates", user_rates), ("site_users", site_users)):
        if by_user is not None:
            columns[name] = pa.FixedSizeListArray.from_arrays(by_user.ravel(), by_user.shape[1])
    table = pa.table(columns, metadata={"hbf": json.dumps({"format": FORMAT})})
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=["site_users.list.element"])  # rates never repeat
    return sink.getvalue().to_pybytes()


def most_bytes(samples: int, users: int, *, imported: bool, has_metric: bool = False) -> int:
    """Return the most that a file takes. Only one on `imported` channels has `site_users`."""
    for_a_user = RATE_BYTES + (SITE_USER_BYTES if imported else 0)
    for_a_sample = 1 + RATE_BYTES * (1 + has_metric)  # a byte covers the nesting of a row
    return FOOTER_BYTES + samples * (for_a_sample + users * for_a_user)


def decode_rates(content: bytes) -> Rates:
    """Return the rates in a file's content, or raise InputError if it is damaged."""
    try:
        table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
        metric = table["metric"].to_numpy() if "metric" in table.column_names else None
        return Rates(table["sum_rate"].to_numpy(), _by_user(table, "user_rates"), _by_user(table, "site_users"), metric)
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        raise InputError(
            f"a file in the study's rates/ is damaged ({error!s:.120}). Delete that folder, and a run tests again."
        ) from error


def _by_user(table: pa.Table, name: str) -> np.ndarray | None:
    """Return a column of lists as an array `[S, K]`, or None if the file has no such column."""
    if name not in table.column_names:
        return None
    return table[name].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
