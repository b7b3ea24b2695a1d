"""A fit in one screen of text, or as plain data."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mnar_dask.panel.schema import ROLES
from mnar_dask.results.html_summary import summary_html
from mnar_dask.results.inference import active_effect, effects_table, mean_effect

_WIDTH = 96
_TITLES = {
    "auto": "shrunk baseline and pooled effects",
    "org": "the paper's estimator",
    "adj": "the paper's estimator, bias-reduced",
}
_PENALTIES = {"user": "ν1", "region": "ν2", "beta": "ν3", "low_rank": "ν4", "nuclear_share": "α"}


@dataclass(frozen=True)
class Summary:
    facts: dict[str, Any]

    @classmethod
    def of(cls, fitted: xr.Dataset) -> "Summary":
        sizes, observed = fitted.sizes, int(fitted["user_observations"].sum())
        details = {
            name: x for name, x in fitted.attrs["details"].items() if name not in ("model", "tuning_curves")
        }
        if model := fitted.attrs["details"].get("model"):
            details |= {
                "network_weights": dict(zip(ROLES, model["network_weights"], strict=True)),
                "season": model["priors"]["season"],
            }
        times = fitted.get_index("time")[[0, -1]]
        return cls(
            {
                "method": fitted.attrs["method"],
                "names": fitted.attrs["names"],
                "shape": {dim: sizes[dim] for dim in (*ROLES, "time")},
                "period": fitted.attrs["period"],
                "time_span": times.astype(str).tolist(),
                "observed": observed,
                "observed_share": observed / (sizes["user"] * sizes["region"] * sizes["time"]),
                "effects": {role: _effect_facts(fitted, role) for role in ROLES},
                "covariates": [str(name) for name in fitted["covariate"].values],
                "mean_beta": fitted["beta"].values.mean(axis=1).tolist(),
                "beta_spread": fitted["beta"].values.std(axis=1).tolist(),
                "rank": sizes["rank"],
                **details,
                "notes": list(fitted.attrs["notes"]),
                "warnings": list(fitted.attrs["warnings"]),
            }
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data, fit for JSON. A number that does not exist is None."""
        return dict(self.facts)

    def _repr_html_(self) -> str:
        return summary_html(self.facts, str(self), unfolded=True)

    def __repr__(self) -> str:
        facts = self.facts
        sections = [
            _heading(facts),
            _effects(facts),
            _auto(facts) if facts["method"] == "auto" else _paper(facts),
            _intercept(facts),
            *(_listed(title, facts[title.lower()]) for title in ("Notes", "Warnings")),
        ]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _effect_facts(fitted: xr.Dataset, role: str) -> dict[str, Any]:
    table = effects_table(fitted, role, 0.95)
    known = table[table["identified"]]
    return {
        "mean": mean_effect(fitted, role, None, 0.95).to_dict(),
        "active": active_effect(fitted, role, 0.05, True, 0.95).to_dict(),
        "identified": len(known),
        "quantiles": np.quantile(known["estimate"], [0.05, 0.5, 0.95]).tolist() if len(known) else None,
        "positive": int((known["lower"] > 0).sum()),
        "negative": int((known["upper"] < 0).sum()),
        "clustered_by_period": fitted.attrs["dependence"][role]["degrees_of_freedom"] is not None,
    }


def _heading(facts: dict[str, Any]) -> list[str]:
    names, shape = facts["names"], facts["shape"]
    nodes = (
        f"{shape[role]:,} {role}s" + (f" ({names[role]})" if names[role] != role else "") for role in ROLES
    )
    return [
        f"MNAR fit of {names['y']}, method {facts['method']}: {_TITLES.get(facts['method'], 'a static comparator')}",
        f"{' × '.join(nodes)} × {shape['time']:,} {facts['period'] or 'period'}s, {' to '.join(facts['time_span'])}",
        f"{facts['observed']:,} cells observed ({facts['observed_share']:.1%})",
    ]


def _effects(facts: dict[str, Any]) -> list[str]:
    rows, remarks = {}, []
    for role, symbol in zip(ROLES, "λγ", strict=True):
        effect, size = facts["effects"][role], facts["shape"][role]
        if not effect["identified"]:
            remarks.append(f"No {role} effect is identified.")
            continue
        for kind in ("mean", "active"):
            if (test := effect[kind])["n_nodes"]:
                rows[f"{kind} {role} ({symbol})"] = [
                    f"{test['estimate']:.3f}",
                    f"{test['std_error']:.3f}",
                    f"[{test['lower']:.3f}, {test['upper']:.3f}]",
                    "<0.001" if test["p_value"] < 0.001 else f"{test['p_value']:.3f}",
                    f"{test['n_nodes']:,} of {size:,}",
                ]
        low, median, high = effect["quantiles"]
        remarks.append(
            f"{role.capitalize()}s: median {median:.3f}, middle 90% {low:.3f} to {high:.3f}; {effect['positive']:,} "
            f"clearly positive and {effect['negative']:,} clearly negative."
            + (" Errors are clustered by period." if effect["clustered_by_period"] else "")
        )
    if rows:
        remarks.append("Active nodes exceed 0.05 in the early periods, and are tested on the late ones.")
        if facts["method"] != "auto":
            remarks.append("Intervals are centred on the penalised estimates and leave out their shrinkage.")
    return [
        "Network effects",
        *_table(rows, ["estimate", "std. error", "95% interval", "p", "nodes"]),
        *_wrapped(remarks),
    ]


def _auto(facts: dict[str, Any]) -> list[str]:
    rows = {}
    for name, rmse in facts["held_out_rmse"].items():
        gain = 1 - rmse["model"] / rmse["without_networks"] if rmse["without_networks"] else 0.0
        rows[name] = [
            *(f"{rmse[key]:.4g}" for key in ("baseline", "without_networks", "model")),
            f"{gain:+.2%}",
        ]
    terms = [f"season ({facts['season']})" if term == "season" else term for term in facts["terms"]]
    how = "fixed" if facts["terms_fixed"] else f"chosen on the last {facts['held_out_periods']:,} periods"
    remarks = [
        f"Terms beside the networks, {how}: {', '.join(terms) or 'none, which is the model of the paper'}.",
        f"Gaps are filled from the cell means and: {', '.join(facts['completion_terms']) or 'nothing else'}.",
        *(
            f"Held-out periods did not bear out the {role} effects in full, so forecasts weigh them by {weight:.2f}."
            for role, weight in facts["network_weights"].items()
            if weight < 1
        ),
    ]
    if facts["pilot_users"] < facts["shape"]["user"]:
        remarks.append(f"Terms and errors were learned on {facts['pilot_users']:,} of the users.")
    return [
        "Held-out RMSE",
        *_table(rows, ["baseline", "with terms", "with networks", "networks add"]),
        *_wrapped(remarks),
    ]


def _paper(facts: dict[str, Any]) -> list[str]:
    penalties = [
        f"{name} ({_PENALTIES[name]}) {value:.4g}{'*' if name in facts['tuned'] else ''}"
        for name, value in facts["penalties"].items()
        if value is not None
    ]
    rates = "logistic in the covariates (mar)" if facts["missing"] == "mar" else "one for all (uni)"
    remarks = [f"Observation rates: {rates}.", f"Penalties: {', '.join(penalties)}."]
    if facts["tuned"]:
        how = (
            "cross-validation over runs of periods"
            if facts["tuning"] == "cv"
            else "holding out the last period"
        )
        sampled = (
            f", on {facts['tuning_users']:,} of the users"
            if facts["tuning_users"] < facts["shape"]["user"]
            else ""
        )
        remarks.append(f"* Tuned by {how}{sampled}.")
    if facts.get("rounds"):
        remarks.append(f"Rounds of bias reduction: {facts['rounds']}.")
    if convergence := facts.get("convergence"):
        verb = "converged" if convergence["converged"] else "did not converge"
        sweeps, change = convergence["sweeps"], convergence["last_change"]
        remarks.append(f"Alternating updates {verb} in {sweeps} sweeps (last change {change:.0e}).")
    return ["Estimation", *_wrapped(remarks)]


def _intercept(facts: dict[str, Any]) -> list[str]:
    columns = zip(facts["covariates"], facts["mean_beta"], facts["beta_spread"], strict=True)
    rows = {name: [f"{mean:.4g}", f"{spread:.4g}"] for name, mean, spread in columns}
    return [f"Intercept: X β, plus B of rank {facts['rank']}", *_table(rows, ["mean β", "s.d. over regions"])]


def _table(rows: dict[str, list[str]], columns: list[str]) -> list[str]:
    if not rows:
        return []
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    widths = {name: max(len(name), int(table[name].str.len().max())) + 2 for name in columns}
    return [f"  {line}" for line in table.to_string(col_space=widths).splitlines()]


def _wrapped(sentences: list[str]) -> list[str]:
    return [textwrap.fill(text, _WIDTH, initial_indent="  ", subsequent_indent="    ") for text in sentences]


def _listed(title: str, sentences: list[str]) -> list[str]:
    return [title, *_wrapped(sentences)] if sentences else []
