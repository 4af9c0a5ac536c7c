"""Rows that say the same thing twice, or contradict each other."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mgenkf_torch.io.tables.table import Table


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each code first appears, for codes that are numbered in that order."""
    highest = np.maximum.accumulate(codes)
    return np.searchsorted(highest, np.arange(highest[-1] + 1))


def merged(
    table: Table,
    keys: np.ndarray,
    values: np.ndarray,
    names: Sequence[str],
    what: str,
    rows: np.ndarray | slice = slice(None),
    *,
    ordered: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """One row of `values` for each key. `rows` are the table's rows that they came from.

    A missing value contradicts nothing, since loggers write a row per sensor at the same time.
    """
    if (keys[1:] > keys[:-1]).all() or (not ordered and pd.Index(keys).is_unique):
        return keys, values
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], values[order]
    new = np.concatenate([[True], keys[1:] > keys[:-1]])
    if new.all():
        return keys, values
    starts = np.flatnonzero(new)
    lowest, highest = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    if (lowest < highest).any():
        group, column = np.argwhere(lowest < highest)[0]
        members = np.flatnonzero((keys == keys[starts[group]]) & ~np.isnan(values[:, column]))
        first = members[0]
        second = members[values[members, column] != values[first, column]][0]
        source = np.arange(len(table.cells))[rows][order]
        raise table.error(
            source[second],
            f"the {what} of {table.locate(int(source[first]))} is repeated with another value of '{names[column]}' "
            f"({values[second, column]:.15g}, not {values[first, column]:.15g}); keep one of them",
        )
    table.notes.append(f"Rows merged because they repeat the {what} of another: {len(keys) - len(starts):,}.")
    return keys[starts], lowest
