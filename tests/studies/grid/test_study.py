"""Running, resuming and measuring, on small grids."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mnar_dask as mnar
from mnar_dask.progress import listening
from mnar_dask.studies.grid.plan import Plan

SMALL = {"sizes": 24, "periods": [6, 9], "methods": ["svt-sum", "org"], "replications": 2}
VERSION_1 = Path(__file__).parent / "version_1"


def untimed(table):
    return table[~table["measure"].str.endswith("_seconds")].reset_index(drop=True)


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "replications").iterdir()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, mnar.study(folder, **SMALL)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def test_the_measures_are_those_of_a_fit_made_by_hand(finished):
    row = finished[1].replications.query("method == 'org'").iloc[-1]
    panel, truth = mnar.simulate(row.n, row.n, row.t, missing=row.missing, seed=row.seed)
    result = mnar.fit(panel, method="org")
    predicted, gaps, users = result.predict(panel).y.compute(), panel.y.isnull(), result.effects("user")

    def rms(errors):
        return float(np.sqrt((errors**2).mean()))

    expected = {
        "user_effect_rmse": rms(result.user_effect - 0.45),
        "region_effect_bias": float(result.region_effect.mean() - 0.45),
        "user_effect_coverage": ((users.lower <= 0.45) & (users.upper >= 0.45)).mean(),
        "beta_rmse": rms(result.beta - truth.beta),
        "low_rank_rmse": rms(result.low_rank - truth.low_rank),
        "expected_rmse": rms(predicted - truth.expected),
        "error_against_y": (rms((predicted - truth.y).where(gaps)) / rms(truth.y.where(gaps))) ** 2,
        "error_against_a": (rms((predicted - truth.expected).where(gaps)) / rms(truth.expected.where(gaps)))
        ** 2,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_nodes_without_neighbours_are_left_out():
    row = mnar.study(sizes=40, periods=9, methods="org", replications=1, min_degree=1).replications.iloc[0]
    panel, _ = mnar.simulate(40, 40, 9, min_degree=1, seed=row.seed)
    users = mnar.fit(panel, method="org").effects("user")
    assert not users.identified.all()
    assert row.user_effect_rmse == pytest.approx(
        np.sqrt(np.mean((users.estimate[users.identified] - 0.45) ** 2))
    )


def test_an_rmse_pools_squares_and_has_a_monte_carlo_error(finished):
    study, chosen = finished[1], "method == 'org' and t == 9"
    first, second = study.replications.query(chosen)["low_rank_rmse"] ** 2
    row = study.table.query(f"{chosen} and measure == 'low_rank_rmse'").iloc[0]
    assert first != second
    assert row.value == pytest.approx(np.sqrt((first + second) / 2))
    assert row.std_error == pytest.approx(abs(first - second) / 2 / (2 * row.value))
    assert (row.replications, row.failed) == (2, 0)


def test_a_setting_does_not_depend_on_the_rest_of_the_grid(finished):
    alone = mnar.study(**SMALL | {"periods": 9, "methods": "org"})
    among = finished[1].table.query("method == 'org' and t == 9")
    pd.testing.assert_frame_equal(untimed(alone.table), untimed(among), check_exact=True)


def test_the_paper_preset_is_balanced_when_cut_short_and_repeats_no_seed():
    schedule = Plan.of("paper", {}, 0, {}).schedule()
    assert len({replication.setting for replication in schedule[:24]}) == 24
    assert len({replication.seed for replication in schedule}) == 24 * 200


def test_more_replications_are_added_without_running_the_old_ones(folder):
    before, progress = stamps(folder), []
    with listening(lambda stage, done, total: stage == "Replications" and progress.append((done, total))):
        grown = mnar.study(folder, **SMALL | {"replications": 3})
    assert before.items() < stamps(folder).items()
    assert progress == [(4, 6), (5, 6), (6, 6)]
    fresh = mnar.study(**SMALL | {"replications": 3})
    pd.testing.assert_frame_equal(untimed(grown.table), untimed(fresh.table), check_exact=True)
    pd.testing.assert_frame_equal(mnar.open_study(folder).table, grown.table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sizes": 30}, r"sizes was \[24\] and is now \[30\]"),
        ({"noise": 2}, "noise was the default"),
        ({"seed": 1}, "seed"),
    ],
)
def test_a_changed_design_is_refused(folder, change, message):
    before = stamps(folder), (folder / "study.json").read_text(), (folder / "table.csv").read_text()
    with pytest.raises(mnar.MnarError, match=message):
        mnar.study(folder, **SMALL | change)
    assert (stamps(folder), (folder / "study.json").read_text(), (folder / "table.csv").read_text()) == before


def test_overwrite_starts_afresh(finished, folder):
    noisier = mnar.study(folder, **SMALL | {"noise": 3, "replications": 1}, overwrite=True)
    assert len(stamps(folder)) == 2
    assert noisier.replications["expected_rmse"].min() > finished[1].replications["expected_rmse"].max()


def test_a_failure_is_recorded_counted_and_tried_again(tmp_path):
    too_short = SMALL | {"periods": 3}
    with pytest.warns(mnar.MnarWarning, match="2 of 4 fits failed.*at least 4 periods"):
        study = mnar.study(tmp_path, **too_short)
    counts = study.table.query("measure == 'expected_rmse'").set_index("method")[["replications", "failed"]]
    assert counts.to_numpy().tolist() == [[2, 0], [0, 2]]
    assert "| failed" in study.to_markdown()
    assert len(mnar.open_study(tmp_path).failures) == 2

    before = stamps(tmp_path)
    with pytest.warns(mnar.MnarWarning):
        mnar.study(tmp_path, **too_short)
    assert not before.items() & stamps(tmp_path).items()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "papers"}, "Did you mean 'paper'"),
        ({"methods": ["svt"]}, "methods must be one of"),
        ({"sizes": []}, "sizes is empty"),
        ({"sizes": 4}, "too few for 5 covariates"),
        ({"periods": [2.5]}, "whole numbers"),
        ({"replications": 0}, "at least 1"),
        ({"rate": 2}, "share of cells"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(mnar.MnarError, match=message):
        mnar.study(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(mnar.MnarError, match="not a study's"):
        mnar.study(tmp_path, **SMALL)
    with pytest.raises(mnar.MnarError, match=r"has no study\.json"):
        mnar.open_study(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_damaged_replication_is_named(folder):
    (folder / "replications/paper-mar-n24-t9-r2.json").write_text("[{")
    with pytest.raises(mnar.MnarError, match=r"n24-t9-r2\.json is damaged\. Delete"):
        mnar.study(folder, **SMALL)


def test_format_version_1_opens():
    study = mnar.open_study(VERSION_1)
    saved = pd.read_csv(VERSION_1 / "table.csv")
    pd.testing.assert_frame_equal(study.table, saved)
    assert repr(study) == "<Study with 4 of 4 fits run, 0 failed>"


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "Upgrade"), ({"mnar_dask_version": "0.0.1"}, r"was 0\.0\.1")],
)
def test_another_release_s_study_is_not_resumed(folder, change, message):
    manifest = folder / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(mnar.MnarError, match=message):
        mnar.study(folder, **SMALL)
