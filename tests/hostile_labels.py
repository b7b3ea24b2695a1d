"""A panel in which every piece of the user's text would break HTML, XML or Matplotlib's mathematics."""

from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np

import mnar_dask as mnar

SCRIPT, MATHS = "<script>", "$x^$"


def hostile_panel():
    panel, _ = mnar.simulate(60, 12, 16, n_covariates=2, rank=2, min_degree=3, rate=0.6)
    return panel.assign_coords(
        user=[f"{MATHS}{SCRIPT}{i}" for i in range(60)],
        region=[f"{MATHS}\x01東{j}" for j in range(12)],
        time=[f"{MATHS}{t:02}" for t in range(16)],
        covariate=["intercept", MATHS, f'">{SCRIPT}'],
        longitude=("region", np.arange(12.0)),
        latitude=("region", np.arange(12.0) % 3),
    ).assign_attrs(
        user_name=f"{MATHS}{SCRIPT}",
        region_name=f'{MATHS}"><i>',
        y_name=f"{MATHS}</title>{SCRIPT}",
        notes=[f"Dropped {SCRIPT}alert(1)</script>."],
    )


def svg_text(svg):
    return " ".join(node.text or "" for node in ElementTree.fromstring(svg).findall(".//{*}text"))


class Page(HTMLParser):
    """The elements and text that a browser would find."""

    def __init__(self, markup):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def find(self, name):
        return [attributes for tag, attributes in self.elements if tag == name]
