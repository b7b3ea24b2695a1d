"""Options and output shared by the commands. Commands import the heavy libraries only when they run."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.", rich_help_panel="Cluster")
]
Workers = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Start a local cluster of N processes.", rich_help_panel="Cluster"),
]
MemoryLimit = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE", help="Memory for each local worker, such as 3GB.", rich_help_panel="Cluster"
    ),
]
PanelStore = Annotated[str, typer.Argument(metavar="PANEL", help="A panel store.")]
ResultStore = Annotated[str, typer.Argument(metavar="RESULT", help="A result store.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


@contextmanager
def computing(
    scheduler: str | None, workers: int | None, memory_limit: str | None, *, keep_freed_memory: bool = False
) -> Iterator[None]:
    """Run the body on the chosen cluster, or on Dask's threads, with progress on standard error."""
    from mnar_dask.cli.progress import progress_bars
    from mnar_dask.jobs.clusters import connect

    with (
        connect(
            scheduler=scheduler,
            workers=workers,
            memory_limit=memory_limit,
            keep_freed_memory=keep_freed_memory,
        ),
        progress_bars(),
    ):
        yield
