"""The default estimator: the paper's model on deviations from a shrunk baseline. docs/method.md explains it."""

from collections.abc import Sequence
from operator import add

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from mnar_dask.errors import MnarError
from mnar_dask.estimators.auto.completion import BaselineData, learn_completion
from mnar_dask.estimators.auto.forecasts import HeldOut, error_quantiles, known_at_origins
from mnar_dask.estimators.auto.horizon import error_growth, stable_damping
from mnar_dask.estimators.auto.pilot import Choice, Pilot, fit_baselines, season_length
from mnar_dask.estimators.settings import check_choice
from mnar_dask.kernels import gaps, own_past
from mnar_dask.kernels.auto_model import OwnTerms
from mnar_dask.kernels.cell_means import counts_and_means
from mnar_dask.kernels.neighbours import RegionNetwork, Resemblance, filled_means
from mnar_dask.kernels.network import Neighbours
from mnar_dask.kernels.shocks import ShockPriors
from mnar_dask.kernels.survey import Tally
from mnar_dask.kernels.within import WithinPlan
from mnar_dask.passes import auto_sweeps as sweeps
from mnar_dask.passes.auto_intercept import NetworkPart
from mnar_dask.passes.cube import Cube
from mnar_dask.passes.factors import BlockMatrix
from mnar_dask.passes.tasks import each
from mnar_dask.results.auto_layout import AutoModel
from mnar_dask.results.layout import Intercept, NodeEffects, build_result
from mnar_dask.results.result import Result
from mnar_dask.solvers.baseline import fit_baseline
from mnar_dask.solvers.covariates import orthonormal_basis
from mnar_dask.solvers.pooling import ALL, EARLY, pool
from mnar_dask.solvers.within_evidence import node_evidence, noise_scales

_MAX_RADIUS = 0.98
# Factors live on the driver, so their number falls once there are millions of users.
_MAX_FACTOR_CELLS = 2**25


def fit_auto(cube: Cube, *, terms: str | Sequence[str] | None = None) -> Result:
    fixed = _fixed_terms(terms)
    cube.require_periods(3, "A fit")
    covariates = cube.covariates()
    basis = orthonormal_basis(covariates, cube.covariate_names())
    tally = _checked(cube.survey())
    chosen, centre = Choice.of(cube, tally), tally.mean

    # The baseline, at each origin and at the end.
    design = cube.split("covariate-basis", basis * np.sqrt(cube.n_users))
    sample_design, pilot_design = (
        basis[users] * np.sqrt(cube.n_users) for users in (chosen.sample, chosen.pilot)
    )
    sample = sweeps.read_sample(cube, chosen.sample, chosen.pilot, chosen.origins, centre)
    baselines = fit_baselines(sample, sample_design, _variance(sample, centre))
    model = baselines[-1]
    totals, held_out_sums = sweeps.held_out_neighbours(
        cube, baselines[:-1], chosen.origins, design, chosen.pilot, centre
    )
    cells = sweeps.CellMeans.of(model, totals, design)

    # What a period's cells have in common.
    same_period = sweeps.same_period_sums(cube, cells, chosen.paired, chosen.pilot, centre)
    alike = Resemblance.of(
        same_period.pairs, max(same_period.about_means[2].sum() / tally.count, 1e-9 * model.noise)
    )
    season = season_length(cube.panel.attrs.get("period"), same_period.about_means)
    shock_priors = ShockPriors.of(same_period.about_baseline)
    priors = own_past.Shrinkage(centre, model.cell_prior_count, model.user_prior_count, shock_priors, season)

    # The terms, on held-out periods.
    concentration, user_reciprocity, w2 = sweeps.pilot_network(cube, chosen.pilot)
    observed = sample.pilot.with_values(sample.pilot.values.astype(np.float64) - centre)
    pilot = Pilot(observed, pilot_design, cube.user_hashes[chosen.pilot], concentration, RegionNetwork(w2))
    origins = known_at_origins(pilot, baselines, chosen.origins, priors, same_period.about_baseline)
    by_users, by_regions = (np.ascontiguousarray(sums) for sums in np.hsplit(held_out_sums, 2))
    later = observed.between(origins[0].start, cube.n_periods)
    lagged = filled_means(by_users, by_regions, later, concentration, w2.concentration(), alike)
    held_out = HeldOut(pilot, origins, lagged, fixed)
    choice, coefficients, rough = held_out.choose_terms()

    # The effects, and how far forecasts may trust them.
    plan = WithinPlan(alike, rough, chosen.origins[0], cube.n_periods)
    by_user, by_region, by_period = sweeps.within_sums(
        cube, cells, OwnTerms(priors, coefficients), same_period.about_baseline, plan
    )
    evidence = node_evidence(
        (by_user, by_region), by_period, rough, (user_reciprocity, _reciprocity(w2)), plan.first_late_period
    )
    pooled = [pool(nodes.estimate[ALL], nodes.variance[ALL], nodes.inflation) for nodes in evidence]
    effects = pooled[0].effects * (cube.user_degrees() > 0), pooled[1].effects * (w2.degrees() > 0)
    early = [pool(nodes.estimate[EARLY], nodes.variance[EARLY]).effects for nodes in evidence]
    weighed = held_out.weigh_networks(choice, (early[0][chosen.pilot], early[1]))
    own = OwnTerms(priors, weighed.coefficients)

    # β and B. Where the networks prove themselves, the mean that they imply is better than the baseline.
    network_part = NetworkPart.of(cube, cells, model, effects)
    counts, means = counts_and_means(sample.totals[-1])
    intercept_model = fit_baseline(
        counts, means - network_part.rows(chosen.sample), sample_design, model.noise
    )
    intercepts = network_part.intercepts(intercept_model, design)
    intercept = _factored(
        cube, network_part.uncentred(intercepts, centre), covariates, basis, intercept_model.rank + 3
    )
    implied = weighed.networks_help and bool((weighed.weights == 1).all())
    baseline = each("implied-mean", add, intercepts, network_part.blocks) if implied else cells.baseline
    mean = _factored(cube, baseline, covariates, basis, cube.n_regions if implied else model.rank + 1)

    # Completion, intervals and forecasts of several steps.
    data = BaselineData(model, sample.totals[-1], sample_design, np.searchsorted(chosen.sample, chosen.pilot))
    used = effects[0] * weighed.weights[0], effects[1] * weighed.weights[1]
    region_hashes = pd.util.hash_array(cube.labels("region").to_numpy(), categorize=False)
    completion = learn_completion(
        pilot, data, same_period, (used[0][chosen.pilot], used[1]), alike, season, region_hashes
    )
    scales = noise_scales(by_user), noise_scales(by_region)
    pilot_scale, noise = scales[0][chosen.pilot], float(np.sqrt(model.noise))
    forecast_errors = weighed.errors / (pilot_scale[held_out.users] * scales[1][held_out.regions])
    gap_errors = completion.errors / (pilot_scale[completion.users] * scales[1][completion.regions])
    network_damping = min(1.0, _MAX_RADIUS / max(cube.spectral_radius(*used, _MAX_RADIUS), 1e-9))
    damping = stable_damping(
        own, network_damping * (used[0].mean() + used[1].mean()), cube.n_users, cube.n_regions
    )
    growth = error_growth(pilot, origins, held_out, weighed.errors, own, damping, cube.n_users)
    floor = (weighed.rmse["without_networks"] / max(weighed.rmse["model"], 1e-9 * noise)) ** 2

    fitted = AutoModel(
        baseline=(mean.beta, mean.user_factors, mean.region_factors),
        own=own,
        alike=alike,
        gaps=completion.model,
        network_weights=(float(weighed.weights[0]), float(weighed.weights[1])),
        noise_scales=scales,
        forecast_errors=error_quantiles(
            forecast_errors, held_out.rows.regime * own.any, len(own_past.REGIMES), noise
        ),
        gap_errors=error_quantiles(gap_errors, completion.regime, len(gaps.REGIMES), noise),
        error_growth=np.append(1, np.maximum(growth[1:] if len(growth) > 1 else growth, floor)),
        limits=_limits(sample),
        damping=damping,
        network_damping=network_damping,
        span=float(np.ptp(observed.values)),
    )
    details = {
        "terms": [term for term in own_past.TERMS if term in choice or term in own.terms],
        "terms_fixed": fixed is not None,
        "completion_terms": completion.terms,
        "held_out_periods": cube.n_periods - chosen.origins[0],
        "held_out_rmse": {"forecast": weighed.rmse, "completion": completion.rmse},
        "networks_help": weighed.networks_help,
        "pilot_users": len(chosen.pilot),
        "baseline_rank": model.rank,
        "effect_spread": {"user": pooled[0].spread, "region": pooled[1].spread},
        "model": fitted.attributes(),
    }
    nodes = [NodeEffects(x, p.effect_variances, e) for x, p, e in zip(effects, pooled, evidence, strict=True)]
    return build_result(
        cube, "auto", tally, nodes, intercept, details, _unstable(network_damping), fitted.variables()
    )


def _fixed_terms(terms: str | Sequence[str] | None) -> list[str] | None:
    if terms is None or terms == "auto":
        return None
    names = [terms] if isinstance(terms, str) else list(terms)
    for name in names:
        check_choice("A term", name, ("paper", *own_past.TERMS))
    return [term for term in own_past.TERMS if term in names]


def _checked(tally: Tally) -> Tally:
    if (n_periods := np.count_nonzero(tally.by_period.sum(axis=1))) < 3:
        raise MnarError(
            f"A fit needs observations in at least 3 periods, and the panel has them in {n_periods}. Add data."
        )
    return tally


def _variance(sample: sweeps.Sample, centre: float) -> float:
    variance = sample.squares[-1] / sample.totals[-1][:, 0].sum()
    if variance <= (1e-14 * centre) ** 2:
        raise MnarError(
            f"Every observed value is {centre:g}, so there is nothing to fit. Check the value column."
        )
    return float(variance)


def _reciprocity(network: Neighbours) -> float:
    weights = network.matrix()
    return float(weights.multiply(weights.T).sum() / max(np.sum(network.weights**2), 1e-300))


def _factored(
    cube: Cube, blocks: list[Delayed], covariates: np.ndarray, basis: np.ndarray, rank: int
) -> Intercept:
    matrix = BlockMatrix(cube, blocks, basis)
    values = matrix.spectrum.values[: min(rank, max(16, _MAX_FACTOR_CELLS // cube.n_users))]
    kept = np.zeros(cube.n_regions)
    kept[: len(values)] = values > 1e-7 * values[0]
    beta = np.linalg.solve(basis.T @ covariates, matrix.projected)
    return Intercept(covariates, beta, *matrix.factors(kept), values[kept[: len(values)] > 0])


def _limits(sample: sweeps.Sample) -> tuple[float, float]:
    """Ends of the range at which values pile up, such as 0 for counts, are taken as bounds."""
    values = sample.pilot.values
    ends = values.min(), values.max()
    piled = [np.sum(values == end) >= max(20, 0.02 * len(values)) for end in ends]
    return float(ends[0]) if piled[0] else -np.inf, float(ends[1]) if piled[1] else np.inf


def _unstable(network_damping: float) -> list[str]:
    if (radius := _MAX_RADIUS / network_damping) < 1:
        return []
    return [
        f"The fitted network recursion is explosive (spectral radius {radius:.2f}). "
        f"Forecasts beyond one step scale the effects by {network_damping:.2f}, so that they stay bounded."
    ]
