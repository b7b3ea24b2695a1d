"""Tables and plots, on the paper's smallest setting."""

import pytest

import mnar_dask as mnar


@pytest.fixture(scope="module")
def study():
    return mnar.study(sizes=[30, 100], periods=30, replications=2)


def value(study, method, measure):
    return study.table.query("n == 100 and method == @method and measure == @measure")["value"].item()


def test_the_paper_s_smallest_setting_is_reproduced(study):
    printed = {
        "user_effect_rmse": 0.337,
        "region_effect_rmse": 0.340,
        "low_rank_rmse": 0.254,
        "expected_rmse": 0.295,
    }
    beside = study.table.query("n == 100 and method == 'adj'").set_index("measure")["printed"]
    for measure, figure in printed.items():
        assert beside[measure] == figure
        assert value(study, "auto", measure) < figure
        assert value(study, "org", measure) < 1.25 * figure
    assert study.table.query("n == 30")["printed"].isna().all()


def test_markdown_and_latex_put_the_printed_figure_beside_ours(study):
    cell = f"{100 * value(study, 'org', 'beta_rmse'):.3f} (1.153)"
    header, _, *lines = (
        [c.strip() for c in line.split("|")] for line in study.to_markdown().splitlines()[2:]
    )
    assert lines[7 + 2][header.index("org T=30")] == cell
    assert lines[7][header.index("svt-sum T=30")] == "-"

    rows = [line.split(" & ") for line in study.to_latex().splitlines() if line.endswith(r"\\")][1:]
    assert {len(row) for row in rows} == {8}
    assert rows[1 + 7 + 2][rows[0].index("ORG")] == cell


@pytest.mark.parametrize("change", [{"designs": "varied"}, {"noise": 2}])
def test_the_printed_figures_are_not_set_beside_another_design(change):
    table = mnar.study(sizes=100, periods=30, methods="svt-sum", replications=1, **change).table
    assert table["printed"].isna().all()


def test_the_plot_draws_the_table(study):
    axes = study.plot(against="n").axes[2]
    assert axes.get_title() == "RMSE of B"
    assert axes.containers[-1].lines[0].get_xydata()[-1].tolist() == [
        100,
        value(study, "auto", "low_rank_rmse"),
    ]
    with pytest.raises(mnar.MnarError, match="against must be one of n, t"):
        study.plot(against="time")
