from typer.testing import CliRunner

import mnar_dask as mnar
from mnar_dask.cli import app


def test_a_report_replaces_a_file_only_when_told_to(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mnar.save_panel(panel := mnar.datasets.flights(), "panel.zarr")
    mnar.fit(panel).save("result.zarr")
    (page := tmp_path / "report.html").write_text("mine")
    command = ["report", "result.zarr", "panel.zarr", "-o", "report.html", "--no-backtest"]

    refusal = CliRunner().invoke(app, command).exception
    assert isinstance(refusal, mnar.MnarError)
    assert "--overwrite" in str(refusal)
    assert page.read_text() == "mine"

    assert "report.html" in CliRunner().invoke(app, [*command, "--overwrite"], catch_exceptions=False).stdout
    text = page.read_text("utf-8")
    assert "<h1>arr_delay by destination and carrier</h1>" in text
    assert "simple rule" not in text
