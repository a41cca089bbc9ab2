"""The figures in Tables 2 and 4 of Bansal, Sharma, Arya and Nagar (2013). Gaps are illegible."""

import csv
import functools
import importlib.resources
import math

from jax_meabc.study.statistics import Summary


@functools.cache
def published() -> dict[tuple[str, str], Summary]:
    """The paper's summaries, by problem id and algorithm."""
    text = (importlib.resources.files(__package__) / "published.csv").read_text()
    return {
        (row["problem"], row["algorithm"]): Summary(
            100, *(float(row[column] or math.nan) for column in ("sr", "afe", "me", "sd"))
        )
        for row in csv.DictReader(text.splitlines())
    }
