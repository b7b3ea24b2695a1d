"""`mnar yelp`: the paper's real-data study."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from mnar_dask.cli.common import MemoryLimit, Overwrite, Scheduler, Workers, computing
from mnar_dask.errors import MnarError

_TITLES = {
    "description": "The panel",
    "errors": "RMSE in the last year, out of sample",
    "active_effects": "Mean effect of the active nodes (the paper's test overstates it; prefer the split)",
}


def yelp(
    folder: Annotated[str, typer.Argument(help="The folder with the Yelp Open Dataset's JSON files.")],
    city: Annotated[str, typer.Option(metavar="NAME", help="The city, as the business file spells it.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    state: Annotated[str | None, typer.Option(metavar="CODE", help="For a name that cities share.")] = None,
    grid: Annotated[int, typer.Option(min=1, metavar="G", help="Cut the city into G × G districts.")] = 7,
    years: Annotated[str, typer.Option(metavar="FIRST-LAST", help="The last is the test.")] = "2010-2018",
    min_reviews: Annotated[
        int, typer.Option(min=1, metavar="N", help="Reviews that make a user active.")
    ] = 21,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Run the paper's study of one city in the Yelp Open Dataset."""
    from mnar_dask.panel.store import save_panel
    from mnar_dask.readers.yelp import read_yelp
    from mnar_dask.studies.yelp import yelp_study

    if not (span := re.fullmatch(r"(\d{4})\D(\d{4})", years)):
        raise MnarError(f"--years cannot be '{years}'. Give the first and the last, such as 2010-2018.")
    if output.exists() and not (output.is_dir() and (overwrite or not any(output.iterdir()))):
        raise MnarError(
            f"{output} already exists. Choose another folder, or pass --overwrite to write into it."
        )
    with computing(scheduler, workers, memory_limit):
        first, last = map(int, span.groups())
        panel = read_yelp(
            folder, city=city, state=state, grid=grid, years=(first, last), min_reviews=min_reviews
        )
        study = yelp_study(panel)
        save_panel(panel, output / "panel.zarr", overwrite=overwrite)
        study.result.save(output / "result.zarr", overwrite=overwrite)

    for name, title in _TITLES.items():
        table = getattr(study, name)
        table.to_csv(output / f"{name}.csv", index=False)
        print(title, table.to_string(index=False, float_format="{:.5g}".format), sep="\n", end="\n\n")
    print("\n".join(panel.attrs["notes"]))
    for note in study.notes:
        print(f"Warning: {note}", file=sys.stderr)
