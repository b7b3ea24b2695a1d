"""Match the labels of one input to those of another."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

WHOLE_NUMBER_WITH_DECIMALS = r"(-?(?:0|[1-9]\d*))[.,]0{1,2}"


def label_text(label: object) -> str:
    """One spelling for a label, whichever program saved it.

    >>> [label_text(label) for label in (12, 12.0, "12.0", " NA ", "007")]
    ['12', '12', '12', 'NA', '007']
    """
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    text = unicodedata.normalize("NFC", str(label)).strip()
    whole = re.fullmatch(WHOLE_NUMBER_WITH_DECIMALS, text)
    return whole[1] if whole else text


def positions_of(wanted: Any, labels: pd.Index) -> np.ndarray:
    """Where each wanted label stands among the distinct `labels`, or -1.

    >>> positions_of(["12.0", "7", "007"], pd.Index(["007", "12"])).tolist()
    [1, -1, 0]
    """
    wanted = pd.Index(wanted, tupleize_cols=False)
    positions = labels.get_indexer(wanted)
    unmatched = np.flatnonzero(positions < 0)
    if len(unmatched) and not (wanted.dtype.kind in "iu" and labels.dtype.kind in "iu"):
        codes, distinct = pd.factorize(wanted[unmatched], use_na_sentinel=False)
        respelt = {label_text(label): position for position, label in enumerate(labels.tolist())}
        found = [respelt.get(label_text(label), -1) for label in distinct.tolist()]
        positions[unmatched] = np.array(found)[codes]
    return positions


def label_array(labels: pd.Index) -> np.ndarray:
    """Labels as a coordinate that Zarr can store: text as objects, never fixed-width."""
    values = np.asarray(labels)
    return values.astype(object) if values.dtype.kind == "U" else values


def counted(count: int | np.integer, noun: str) -> str:
    """A count with its noun.

    >>> counted(1, "edge"), counted(1200, "edge")
    ('1 edge', '1,200 edges')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
