"""`mnar ingest`: tables to a panel store."""

from typing import Annotated, Any

import typer

from mnar_dask.cli.common import MemoryLimit, Overwrite, Scheduler, Workers, computing


def _option(metavar: str, text: str, panel: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


_COLUMNS, _NETWORKS, _DOUBTS = "Observations", "Networks and covariates", "For files that leave doubt"
_LINKS = "directed or undirected; from coordinates, nearest:K, grid:4 or grid:8."
_NETWORK = "An edge list (source is influenced by target), an adjacency table or coordinates."


def ingest(
    observations: Annotated[
        list[str], typer.Argument(help="CSV, TSV, Excel, Parquet or JSON Lines: files, folders or globs.")
    ],
    output: Annotated[str, typer.Option("--output", "-o", metavar="STORE", help="The panel store to write.")],
    user: Annotated[str, _option("COLUMN", "The column of users.", _COLUMNS)] = "user",
    region: Annotated[str, _option("COLUMN", "The column of regions.", _COLUMNS)] = "region",
    time: Annotated[
        str, _option("COLUMN", "The column of times, unless each has its own.", _COLUMNS)
    ] = "time",
    value: Annotated[str, _option("COLUMN", "The column of values.", _COLUMNS)] = "value",
    period: Annotated[
        str | None, _option("NAME", "hour, day, week, month, quarter or year.", _COLUMNS)
    ] = None,
    aggregate: Annotated[
        str | None, _option("NAME", "mean (the default), sum, count, min, max or median.", _COLUMNS)
    ] = None,
    user_network: Annotated[str | None, _option("FILE", _NETWORK, _NETWORKS)] = None,
    user_links: Annotated[str, _option("KIND", _LINKS, _NETWORKS)] = "directed",
    region_network: Annotated[str | None, _option("FILE", "Likewise for regions.", _NETWORKS)] = None,
    region_links: Annotated[str, _option("KIND", "Likewise for regions.", _NETWORKS)] = "directed",
    covariates: Annotated[str | None, _option("FILE", "A table with one row a user.", _NETWORKS)] = None,
    covariate_columns: Annotated[str | None, _option("A,B", "Use only these covariates.", _NETWORKS)] = None,
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="How to read 01/02/2021.", rich_help_panel=_DOUBTS),
    ] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark: . or ,", _DOUBTS)] = None,
    encoding: Annotated[str | None, _option("NAME", "The code page, such as cp1251.", _DOUBTS)] = None,
    max_cells: Annotated[
        int | None, _option("N", "Accept a nearly empty cube up to N cells.", _DOUBTS)
    ] = None,
    append: Annotated[bool, typer.Option("--append", help="Add to the store if it exists.")] = False,
    on_conflict: Annotated[
        str,
        typer.Option(metavar="RULE", help="For a cell that the store has filled: error, replace or merge."),
    ] = "error",
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Read tables of any size into a panel store."""
    from mnar_dask.panel.store import open_panel
    from mnar_dask.readers import ingest_panel
    from mnar_dask.storage.location import without_secrets

    with computing(scheduler, workers, memory_limit):
        appended = ingest_panel(
            observations,
            output,
            user=user,
            region=region,
            time=time,
            value=value,
            period=period,
            aggregate=aggregate,
            user_network=user_network,
            user_links=user_links,
            region_network=region_network,
            region_links=region_links,
            covariates=covariates,
            covariate_columns=covariate_columns.split(",") if covariate_columns else None,
            day_first=day_first,
            decimal=decimal,
            encoding=encoding,
            max_cells=max_cells,
            append=append,
            on_conflict=on_conflict,  # type: ignore[arg-type]
            overwrite=overwrite,
        )
    panel = open_panel(output)
    if appended is not None:
        print(appended)
    print(
        "{} holds {:,} users × {:,} regions × {:,} periods.".format(without_secrets(output), *panel.y.shape)
    )
    if appended is None or appended.changed:
        for note in panel.attrs["notes"]:
            print(f"  {note}")
