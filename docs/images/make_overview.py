"""Draw the README's picture from the flights example: python docs/images/make_overview.py"""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import mnar_dask as mnar

panel = mnar.datasets.flights()
result = mnar.fit(panel)

figure = Figure((12, 6.4), layout="constrained")
figure.get_layout_engine().set(hspace=0.06, wspace=0.05)
top, bottom = figure.subfigures(2)
result.plot.history(panel, user="BOS", region="EV", steps=6, ax=(history := top.subplots()))
history.set_title(
    "Weekly arrival delay, New York to Boston on ExpressJet", loc="left", size=11, weight="bold"
)
history.set_ylabel("minutes")
gaps, groups, means = bottom.subplots(1, 3, width_ratios=[1, 1, 1.15])
mnar.plot(panel).gaps("destination", "carrier", ax=gaps)
gaps.set(xlabel="carrier", ylabel="destination")
mnar.plot(panel).by_covariate(ax=groups)
groups.set_title("Mean delay by covariate", loc="left", size=11, weight="bold")
result.plot.active_effects(ax=means)

drawn = io.BytesIO()
figure.savefig(drawn, format="png", dpi=150)
# A palette keeps the file small.
Image.open(drawn).convert("RGB").quantize(256).save(Path(__file__).with_name("overview.png"), optimize=True)
