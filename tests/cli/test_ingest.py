import json

import pytest
from typer.testing import CliRunner

from mnar_dask import MnarError
from mnar_dask.cli import app


def mnar(command):
    return CliRunner().invoke(app, command, catch_exceptions=False).stdout


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.csv").write_text(
        "who,region,year,value\na,x,2020,1\nb,x,2020,3\nc,y,2021,5\nc,y,2021,\n"
    )
    (tmp_path / "edges.csv").write_text("source,target\na,b\n")
    said = mnar(
        "ingest rows.csv --user who --time year --user-network edges.csv --user-links undirected -o p"
    )
    assert "3 users × 2 regions × 2 periods" in said
    assert "took 1 empty value as missing" in said
    return tmp_path / "p"


def test_info_describes_the_store(store):
    facts = json.loads(mnar("info p --json"))
    assert facts["observed_rate"] == 3 / 12
    assert facts["values"] == pytest.approx({"mean": 3, "std": (8 / 3) ** 0.5, "min": 1, "max": 5})
    assert (facts["networks"]["user"]["n_edges"], facts["networks"]["user"]["n_isolated"]) == (2, 1)
    assert "value by who, region and year" in mnar("info p")


def test_info_finds_a_lost_chunk(store):
    next(path for path in (store / "y").rglob("*") if path.is_file() and path.name != "zarr.json").unlink()
    with pytest.raises(MnarError, match="y/c"):
        mnar("info p")


def test_a_store_is_appended_to_but_not_overwritten(store):
    with pytest.raises(MnarError, match="--overwrite"):
        mnar("ingest rows.csv --user who --time year -o p")
    assert "Nothing new" in mnar("ingest rows.csv --user who --time year -o p --append")
