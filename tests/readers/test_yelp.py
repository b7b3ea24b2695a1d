import pytest

from mnar_dask import MnarError, read_yelp
from tests.yelp_files import ELITE, FRIENDS, JOINED, LAYOUTS, REVIEWS, SHOPS, USERS, mean_stars, write_yelp


def edges(panel, role):
    labels = panel[role].values
    return set(zip(labels[panel[f"{role}_source"]], labels[panel[f"{role}_target"]], strict=True))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_values_worked_out_by_loops(tmp_path, layout):
    panel = read_yelp(write_yelp(tmp_path, layout), city="CHARLOTTE", grid=3)
    assert panel.y.to_series().dropna().to_dict() == pytest.approx(mean_stars())

    pairs = {(user, friend) for user in FRIENDS for friend in FRIENDS[user] if friend in USERS}
    assert edges(panel, "user") == pairs | {pair[::-1] for pair in pairs}
    touching = {(a, b) for a in SHOPS for b in SHOPS if max(abs(int(a[i]) - int(b[i])) for i in (1, 3)) == 1}
    assert edges(panel, "region") == touching

    for user in USERS:
        early = [review for review in REVIEWS if review["user_id"] == user and review["year"] <= 2010]
        votes = [sum(review[name] for review in early) for name in ("useful", "funny", "cool")]
        expected = [1, max(0, 2010 - JOINED[user]), 2009 in ELITE[user], *votes]
        assert panel.covariates.sel(user=user).values.tolist() == expected
    for shop, (longitude, latitude) in SHOPS.items():
        district = panel.sel(region=shop)
        assert district.west <= longitude <= district.east
        assert district.south <= latitude <= district.north
    assert "Dropped 1 of the businesses, which have no coordinates." in panel.attrs["notes"]


def test_a_constant_covariate_is_left_out_and_said(tmp_path):
    panel = read_yelp(write_yelp(tmp_path, "2022"), city="Charlotte", grid=3, years=(2008, 2018))
    assert list(panel.covariate.values) == ["intercept", "duration"]
    assert any("left out 'vip'" in note for note in panel.attrs["notes"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"city": "Charlote"}, "such as 'Charlotte'"),
        ({"city": "Charlotte", "min_reviews": 500}, "--min-reviews"),
    ],
)
def test_an_empty_selection_says_what_to_change(tmp_path, options, message):
    with pytest.raises(MnarError, match=message):
        read_yelp(write_yelp(tmp_path, "2022"), **options)


def test_a_review_file_cut_short_is_refused(tmp_path):
    reviews = write_yelp(tmp_path, "arrays") / "review.json"
    reviews.write_bytes(reviews.read_bytes()[:-30])
    with pytest.raises(MnarError, match="not in Yelp's layout"):
        read_yelp(tmp_path, city="Charlotte")
