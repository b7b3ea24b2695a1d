"""Each way of saving a table gives the clean file's panel, or a message that names the cause."""

import bz2
import gzip
import io
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mnar_dask import MnarError, MnarWarning, read_panel

CLEAN = {
    "observations": "user,region,time,value\n007,NA,2021-01-04,1234.5\nZoë,NA,2021-01-11,-2.25\n"
    "12,EU,2021-01-18,3\nDi,EU,2021-01-04,0.5\nEd,EU,2021-01-04,7\n",
    "user_network": "source,target,weight\n007,Zoë,1.5\nZoë,12,2\n12,007,1\n",
    "covariates": "user,age,member,area\n007,30.5,yes,NA\nZoë,41,no,EU\n"
    "12,25,no,NA\nDi,50,yes,EU\nEd,9,no,EU\n",
}
HEADER = "user,region,time,value\n"


def frame(text):
    table = pd.read_csv(io.StringIO(text), keep_default_na=False)
    return table.astype({name: str for name in ("user", "source", "target") if name in table})


def workbook(text):
    with pd.ExcelWriter(buffer := io.BytesIO()) as writer:
        pd.DataFrame({"About": ["A cover sheet"]}).to_excel(writer, sheet_name="About", index=False)
        frame(text).replace({"12": 12}).to_excel(writer, sheet_name="Data", index=False, startrow=2)
    return buffer.getvalue()


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", text)
    return buffer.getvalue()


def commas(text):
    return "," * text.split("\n")[0].count(",")


SAVINGS = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda t: t.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda t: t.encode("utf-16-be"),
    "decomposed accents": lambda t: unicodedata.normalize("NFD", t),
    "Windows line ends": lambda t: t.replace("\n", "\r\n"),
    "old Mac line ends": lambda t: t.replace("\n", "\r").rstrip(),
    "semicolons and decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "declared separator": lambda t: "sep=|\n" + t.replace(",", "|"),
    "title rows": lambda t: f"Annual report{commas(t)}\n{commas(t)}\n{t}",
    "comments and a footer": lambda t: f"# Exported, today\n{t}Source: our files\n",
    "empty rows": lambda t: t.replace("\n", f"\n\n  \n{commas(t)}\n"),
    "total row": lambda t: f"{t}Total{commas(t)}\n",
    "header in another case": lambda t: t.replace("user,", " USER ,").replace("source,", "Source ,"),
    "spaces after commas": lambda t: t.replace(",", ", "),
    "trailing delimiter": lambda t: t.replace("\n", ",\n"),
    "trailing delimiter but for the header": lambda t: t.replace("\n", ",\n").replace(",\n", "\n", 1),
    "quotes": lambda t: frame(t).to_csv(index=False, quoting=1),
    "row numbers": lambda t: frame(t).to_csv(),
    "12.0 for 12": lambda t: t.replace("12,", "12.0,"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "bzip2": lambda t: bz2.compress(t.encode(), 1),
    "zip": zipped,
    "Excel": workbook,
    "Parquet": lambda t: frame(t).to_parquet(),
    "JSON Lines": lambda t: "// exported\n" + frame(t).to_json(orient="records", lines=True),
    "JSON array": lambda t: frame(t).to_json(orient="records", indent=1),
}


@pytest.fixture
def read(tmp_path):
    def read(observations=CLEAN["observations"], **options):
        options["observations"] = observations
        for table in set(options) & set(CLEAN):
            content = options[table]
            options[table] = tmp_path / table
            options[table].write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_panel(**options)

    return read


def test_the_clean_files(read):
    panel = read(**CLEAN)
    assert list(panel.user.values) == ["007", "12", "Di", "Ed", "Zoë"]
    assert panel.y.sel(user="007", region="NA", time="2021-01-04") == 1234.5
    assert panel.attrs["period"] == "week"
    assert panel.user_weight.values.tolist() == [1.5, 1, 2]
    assert panel.covariates.sel(user="007").to_series().to_dict() == {
        "intercept": 1,
        "age": 30.5,
        "member": 1,
        "area=NA": 1,
    }


@pytest.mark.parametrize("saving", SAVINGS)
def test_all_three_tables_saved_another_way(read, saving):
    xr.testing.assert_equal(
        read(**{table: SAVINGS[saving](text) for table, text in CLEAN.items()}), read(**CLEAN)
    )


def test_western_code_pages_are_guessed_aloud_and_others_asked_for(read):
    with pytest.warns(MnarWarning, match="cp1252, which gives 'Zoë'"):
        xr.testing.assert_equal(read(CLEAN["observations"].encode("cp1252")), read())
    russian = CLEAN["observations"].replace("Zoë", "Москва").encode("cp1251")
    with pytest.raises(MnarError, match="--encoding"):
        read(russian)
    assert "Москва" in read(russian, encoding="cp1251").user


def test_one_column_per_period(read):
    wide = frame(CLEAN["observations"]).pivot(index=["user", "region"], columns="time", values="value")
    panel = read(wide.assign(remark="x").to_csv())
    xr.testing.assert_equal(panel, read())
    assert "Observations: ignored the columns 'remark', which are not periods." in panel.attrs["notes"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (["1,234.5", "2"], [1234.5, 2]),
        (["1.234,5", "1.000"], [1234.5, 1000]),
        (["1\xa0234,5", "1'000"], [1234.5, 1000]),
        (["−3", "(4.5)", "6-", "１２", "1e3", "$5", "50%"], [-3, -4.5, -6, 12, 1000, 5, 0.5]),
        (["1", "NA", "n/a", "", "#DIV/0!", "-", "NULL"], [1, *[np.nan] * 6]),
    ],
)
def test_spellings_of_numbers(read, typed, meant):
    panel = read(HEADER.replace(",", ";") + "".join(f"a;b;{t};{value}\n" for t, value in enumerate(typed)))
    np.testing.assert_array_equal(panel.y[0, 0], meant)


@pytest.mark.parametrize(
    ("typed", "first", "period"),
    [
        (["2021-W05", "2021W06"], "2021-02-01", "week"),
        (["2021Q1", "Q2 2021"], "2021-01-01", "quarter"),
        (["2021-03", "Apr 2021", "05/2021"], "2021-03-01", "month"),
        (["202112", "202201"], "2021-12-01", "month"),
        (["01.03.2021", "01.04.2021"], "2021-03-01", "month"),
        (["12/01/2021", "13/01/2021"], "2021-01-12", "day"),
        (["1/12/21", "1/13/21"], "2021-01-12", "day"),
        (["31 Jan 2021", "February 1, 2021", "2021/02/02"], "2021-01-31", "day"),
        (["20210131", "20210201"], "2021-01-31", "day"),
        (["1609459200", "1609545600"], "2021-01-01", "day"),
        (["2021-03-01T00:00:00+01:00", "2021-04-01T00:00:00+02:00"], "2021-03-01", "month"),
        (
            ["2021-10-31 02:00+02:00", "2021-10-31 02:00+01:00", "2021-10-31 03:00+01:00"],
            "2021-10-31T00",
            "hour",
        ),
    ],
)
def test_spellings_of_dates(read, typed, first, period):
    panel = read(HEADER + "".join(f'a,b,"{time}",{i}\n' for i, time in enumerate(typed)))
    assert (panel.time.values[0], panel.attrs["period"]) == (np.datetime64(first), period)
    assert panel.y[0, 0].values.tolist() == list(range(len(typed)))


@pytest.mark.parametrize(
    ("rows", "message", "option", "cells"),
    [
        ("a;b;01/02/2021;1\na;b;01/03/2021;2", "--day-first", {"day_first": True}, [1, 2]),
        ("a;b;1;1.234\na;b;2;5", "--decimal", {"decimal": ","}, [1234, 5]),
        ("a;b;2021-01-15;1\na;b;2021-02-12;2", "--period", {"period": "month"}, [1, 2]),
        ("a;b;2021-01-15 09:12;1\na;b;2021-01-16 17:40;2", "--period", {"period": "day"}, [1, 2]),
        ("a;b;202152;1\na;b;202201;2", "period='week'", {"period": "week"}, [1, 2]),
    ],
)
def test_doubt_is_refused_until_an_option_settles_it(read, rows, message, option, cells):
    text = HEADER.replace(",", ";") + rows
    with pytest.raises(MnarError, match=message):
        read(text)
    assert read(text, **option).y[0, 0].values.tolist() == cells


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "has no row"),
        ("usr,region,time,value\na,b,1,1\n", "no column 'user'.*Did you mean 'usr'"),
        ("user,region,day,pm25\na,b,1,1\n", "no column 'time'"),
        (HEADER + "a,b,1,about 3\n", "'about 3', which is not a number"),
        (HEADER + 'a,b,1,1.5\na,b,2,"2,5"\n', "both '1.5' and '2,5'"),
        (HEADER + "a,b,1,inf\n", "infinite value 'inf' for a, b, 1"),
        (HEADER + "a,b,1,1\na,b,2,2\na,b\n", "'a,b' has 2 fields, not 4"),
        (HEADER + "a,b,2019,1\na,b,soon,1\n", "'soon' cannot be read as a time"),
        (HEADER + "a,b,2021-02-30,1\n", "'2021-02-30' cannot be read"),
        (HEADER + "a,b,2021-02-01,1\na,b,9999-12-31,1\n", "'9999-12-31' is outside"),
        (HEADER + "a,b,2019,1\na,b,2020,1\na,b,20210,1\n", "stray value"),
        (gzip.compress(CLEAN["observations"].encode(), mtime=0)[:-12], "Check that the file is whole"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_are_named(read, content, message):
    with pytest.raises(MnarError, match=message):
        read(content)


def test_a_comma_separated_file_has_decimal_points_unless_told_otherwise(read):
    assert read(HEADER + "a,b,1,1.234\n").y.item() == 1.234
    assert read(HEADER + "a,b,1,1.234\n", decimal=",").y.item() == 1234


def test_nothing_is_dropped_without_a_count(read):
    panel = read(f"Title\n{HEADER}a,b,1,1\n,b,1,2\na,b,NA,3\n{HEADER}a,b,3,\na,b,4,4\n a,b,4,6\n")
    assert {note.removeprefix("Observations: ") for note in panel.attrs["notes"]} == {
        "skipped 1 line above the header.",
        "dropped 1 row without a user.",
        "dropped 1 row without a time.",
        "skipped 1 row repeating the header.",
        "merged 1 user label with others that differ only in spacing or encoding.",
        "took 1 empty value as missing.",
        "kept 1 period without a row.",
        "2 share 1 cell; took their mean.",
    }


def test_labels_that_look_alike_stay_apart_with_a_warning(read):
    with pytest.warns(MnarWarning, match="'North', 'north' look alike"):
        assert read(HEADER + "a,north,1,1\na,North,1,2\n").sizes["region"] == 2


@pytest.mark.parametrize(
    "network",
    [
        "# no header\n007 Zoë 1.5\nZoë 12 2\n12 007 1\n",
        "follower,followed,trust\n007,Zoë,1.5\nZoë,12,2\n12,007,1\n",
        ",Zoë,12,007\n007,1.5,,0\n12,0,0,1\nZoë,0,2,0\n",
        "ZOË,12,007,remark,node\n1.5,,0,x,007\n0,0,1,y,12\n0,2,0,z,Zoë\n-,,,,\n",
        "007,12,Di,Zoë\n0,0,0,1.5\n1,0,0,0\n0,0,0,0\n0,2,0,0\n",
    ],
    ids=["no header", "other names", "adjacency", "untidy adjacency", "adjacency without row labels"],
)
def test_layouts_of_a_network(read, network):
    xr.testing.assert_equal(read(user_network=network), read(user_network=CLEAN["user_network"]))


def test_a_column_of_names_is_no_covariate(read):
    table = frame(CLEAN["covariates"]).assign(name=list("vwxyz")).to_csv(index=False)
    with pytest.warns(MnarWarning, match="ignored the text in 'name'"):
        assert "name" not in read(covariates=table).covariate
    assert list(read(covariates=table, covariate_columns=["Age"]).covariate.values) == ["intercept", "age"]
