import io
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.modelling.pictures import Bands, Images, Maps
from inclusive_vi.report.picture_plots import picture_figure, picture_table
from inclusive_vi.report.plots import interval_figure, leading_rows

pytestmark = pytest.mark.filterwarnings("error")

CURVES = torch.arange(6.0).view(2, 3)
BANDS = Bands(
    "states",
    "States",
    [r"$\oops$", "体重"],
    ["2020-01", "2020-02", "2020-03"],
    CURVES - 1,
    CURVES,
    CURVES + 1,
)
MAPS = Maps("intensity", "Points", ["mean", "sd"], torch.arange(12.0).view(2, 2, 3), (0, 3, 10, 14))


def summary_of(names, mean):
    mean = np.asarray(mean, dtype=float)
    return pd.DataFrame({"mean": mean, "sd": 1.0, "q05": mean - 2, "q50": mean, "q95": mean + 2}, index=names)


def test_plot_draws_the_summarys_intervals_and_names_as_they_are_spelled(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)  # importing it would choose a backend
    names = [r"US$ per \frac$", "体重"]
    posterior = ivi.fit(
        lambda z: Normal(torch.tensor([-3.0, 5.0]), 1.0).log_prob(z["b"]).sum(),
        latents={"b": ivi.Latent((2,), labels=names)},
        compile=False,
    )
    figure = posterior.plot()
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    intervals, *marginals = figure.axes
    ends = np.array(intervals.collections[0].get_segments())[..., 0]
    assert ends == pytest.approx(posterior.summary()[["q05", "q95"]].to_numpy())
    assert [axes.lines[0].get_xdata()[0] for axes in marginals] == pytest.approx([-3, 5], abs=0.1)


@pytest.mark.parametrize("names", [[f"f[{i}]" for i in range(2500)], [f"site{i}" for i in range(2500)]])
def test_thousands_of_latents_fit_a_small_figure(names):
    figure = interval_figure(summary_of(names, range(2500)))
    assert figure.get_figheight() < 4 and len(figure.axes[0].lines[0].get_ydata()) == 2500


def test_of_many_named_entries_the_clearest_keep_their_names():
    figure = interval_figure(summary_of([f"beta[{i}th column]" for i in range(100)], range(100)))
    assert figure.axes[0].get_yticklabels()[0].get_text() == "beta[80th column]"


def test_the_leading_rows_keep_every_latent_and_the_clearest_entries():
    summary = summary_of(["b[0]", "b[1]", "b[2]", "b[3]", "sigma"], [1, -9, 2, 8, 0.1])
    assert list(leading_rows(summary, 3).index) == ["b[1]", "b[3]", "sigma"]


@pytest.mark.parametrize("picture", [BANDS, MAPS, Images("digits", "$5_$", torch.ones(13, 4, 5))])
def test_every_kind_of_picture_is_drawn(picture):
    buffer = io.BytesIO()
    picture_figure(picture).savefig(buffer, format="png")
    assert len(buffer.getvalue()) > 1000


def test_images_keep_their_order_in_the_mosaic():
    shades = torch.arange(12.0) / 12
    mosaic = (
        picture_figure(Images("a", "A", shades[:, None, None].expand(12, 2, 3))).axes[0].images[0].get_array()
    )
    assert mosaic[::3, ::4].compressed() == pytest.approx(shades.numpy())


def test_tables_put_each_value_at_its_place():
    assert picture_table(BANDS).iloc[3].tolist() == ["2020-02", "体重", 3.0, 4.0, 5.0]
    assert picture_table(MAPS).iloc[5].to_dict() == {"x": 2.5, "y": 13.0, "mean": 5.0, "sd": 11.0}
    assert picture_table(Images("digits", "Digits", torch.ones(1, 2, 2))) is None
