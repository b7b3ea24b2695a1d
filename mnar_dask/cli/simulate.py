"""The `simulate` command."""

from typing import Annotated

import typer

import mnar_dask as mnar
from mnar_dask.cli.common import MemoryLimit, Overwrite, Scheduler, Workers, computing
from mnar_dask.errors import MnarError

Effect = Annotated[str | None, typer.Option(metavar="X|LOW,HIGH", help="One value, or a uniform range.")]


def simulate(
    output: Annotated[str, typer.Option("--output", "-o", help="The panel store to write.")],
    users: int = 100,
    regions: int = 100,
    periods: int = 30,
    design: Annotated[
        str, typer.Option(help="paper or varied: defaults for the degrees and effects.")
    ] = "paper",
    min_degree: Annotated[int | None, typer.Option(help="Least in-degree of the power-law networks.")] = None,
    mean_degree: Annotated[float | None, typer.Option(help="Give users random neighbours instead.")] = None,
    user_effect: Effect = None,
    region_effect: Effect = None,
    rank: Annotated[int, typer.Option(help="The rank of B.")] = 10,
    covariates: Annotated[int, typer.Option(help="How many, beside the intercept.")] = 5,
    noise: Annotated[float, typer.Option(help="The noise's standard deviation.")] = 1.0,
    missing: Annotated[str, typer.Option(help="mar or uni.")] = "mar",
    rate: Annotated[float | None, typer.Option(help="Share of cells observed; about 0.2 by default.")] = None,
    burn_in: Annotated[int, typer.Option(help="Periods run and discarded.")] = 50,
    seed: int = 0,
    dtype: Annotated[str, typer.Option(help="float32 or float64.")] = "float32",
    truth: Annotated[str | None, typer.Option(help="Also write the true parameters to this store.")] = None,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Draw a panel from the model. One larger than memory is written block by block."""
    from mnar_dask.storage import write_dataset
    from mnar_dask.storage.location import locate
    from mnar_dask.storage.transaction import check_target

    check_target(locate(output), "panel", overwrite=overwrite)
    if truth is not None:
        check_target(locate(truth), "output", overwrite=overwrite)
    with computing(scheduler, workers, memory_limit):
        panel, true = mnar.simulate(
            users,
            regions,
            periods,
            design=design,
            min_degree=min_degree,
            mean_degree=mean_degree,
            user_effect=_effect(user_effect),
            region_effect=_effect(region_effect),
            rank=rank,
            n_covariates=covariates,
            noise=noise,
            missing=missing,
            rate=rate,
            burn_in=burn_in,
            seed=seed,
            dtype=dtype,
        )
        mnar.save_panel(panel, output, overwrite=overwrite)
        if truth is not None:
            write_dataset(true.drop_dims("time"), truth, kind="output", overwrite=overwrite)
    means = (float(true[f"{role}_effect"].mean()) for role in ("user", "region"))
    print(
        "Wrote {}. The true mean effects are {:.4f} for users and {:.4f} for regions.".format(output, *means)
    )


def _effect(text: str | None) -> float | tuple[float, float] | None:
    if text is None:
        return None
    low, comma, high = text.partition(",")
    try:
        return (float(low), float(high)) if comma else float(low)
    except ValueError:
        raise MnarError(f"An effect is a number, or a range such as -0.1,0.5, not '{text}'.") from None
