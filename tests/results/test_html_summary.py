import pytest

import mnar_dask as mnar
from tests.hostile_labels import Page, hostile_panel


@pytest.mark.filterwarnings("ignore::mnar_dask.MnarWarning")
def test_results_and_summaries_show_as_html_with_labels_as_text():
    panel = hostile_panel()
    result = mnar.fit(panel.assign(y=panel.y + 100), method="adj")
    for shown in (result, result.summary()):
        page = Page(shown._repr_html_())
        assert not page.find("script") + page.find("i")
        assert f"{panel.attrs['user_name']} (λ), all{result.mean_effect().estimate:z.3f}" in page.text
        assert result.warnings[0] in page.text
        assert str(result.summary()) in page.text
