import base64
import copy
import math
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.report import estimates
from inclusive_vi.report.held_out_predictions import held_out_predictions, reliability
from inclusive_vi.report.markup import number
from inclusive_vi.report.page import write_report

BRIEFLY = {"max_steps": 25, "stop": False}
ODD_NAMES = ["<script>x</script>", r'$\oops$ & "体重"']


class Page(HTMLParser):
    def __init__(self, posterior, folder, **options):
        super().__init__()
        self.tags, self.texts, self.links, self.images = set(), [], [], {}
        write_report(posterior.fitted, folder / "report.html", **options)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = "".join(self.texts)

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            self.images[attributes["alt"]] = "".join(svg.itertext())

    def handle_data(self, data):
        self.texts.append(data)


def table(target, rows=600):
    random = np.random.default_rng(0)
    x = random.normal(5, 2, (rows, 2))
    signal = x[:, 0] - x[:, 1] + random.normal(0, 1.5, rows)
    return pd.DataFrame(x, columns=ODD_NAMES).assign(**{"<b>y": target(signal)})


@pytest.fixture(scope="module")
def classifier():
    frame = table(lambda signal: np.where(signal > 0, "<i>yes", "no"))
    return ivi.fit("ProbitRegression", ivi.Table(frame, target="<b>y", test_fraction=0.5), compile=False)


@pytest.fixture(scope="module")
def page(classifier, tmp_path_factory):
    return Page(classifier, tmp_path_factory.mktemp("report"), extra_metrics={"test_log_likelihood": -0.321})


def test_the_verdict_comes_first_and_every_part_follows(page):
    parts = [
        "Trusted: every",
        "The model",
        "y ~ Bernoulli",
        "Estimates",
        "Each column's effect",
        "Does the model reproduce the data?",
        "Ranges",
        "Plausible values",
        "Held-out rows",
        "Evidence for the model",
        "Training",
        "The checks",
    ]
    places = [next(index for index, text in enumerate(page.texts) if text.startswith(part)) for part in parts]
    assert places == sorted(places)
    assert len(page.images) == 7 and "-0.321" in page.text


def test_the_page_needs_nothing_else_and_names_stay_text(page):
    assert all(link.startswith("data:") for link in page.links)
    assert not page.tags & {"script", "b", "i"}
    for name in ODD_NAMES:
        assert f"beta[{name}]" in page.texts
        assert f"beta[{name}]" in page.images["The 90% interval of each unknown"]


def test_both_scales_are_named_and_tabled(page, classifier):
    assert "standardised scale" in page.text
    assert f"a higher chance of “<i>yes”: {ODD_NAMES[0]}." in page.text
    assert f"a lower chance of “<i>yes”: {ODD_NAMES[1]}." in page.text
    name = f"beta[{ODD_NAMES[0]}]"
    shown = [float(page.texts[index + 1]) for index, text in enumerate(page.texts) if text == name]
    means = [classifier.summary(original_units=choice).loc[name, "mean"] for choice in (True, False)]
    assert shown == pytest.approx(means, abs=0.006)


def test_held_out_accuracy_is_that_of_the_scores(page, classifier):
    batch = classifier.fitted.dataset.test.take()
    right = int(((classifier.fitted.score_rows(batch)[1] > 0.5) == batch["y"].bool()).sum())
    assert f"{right} of 300 rows" in page.text


def test_reliability_groups_rows_by_chance():
    rows = pd.DataFrame({"probability": [0.9, 0.2] * 15, "observed": [1, 0] * 12 + [1, 1] * 3})
    groups = reliability(rows)
    assert groups[["predicted", "seen"]].to_numpy() == pytest.approx(np.array([[0.2, 0.2], [0.9, 1.0]]))
    assert groups.loc[1, ["low", "high"]].tolist() == pytest.approx([0.05 ** (1 / 15), 1.0])


@pytest.mark.parametrize(("noise_scale", "judgement"), [(None, "in line with"), (0.15, "too few")])
def test_ranges_are_in_original_units_and_overconfidence_is_called_out(noise_scale, judgement, tmp_path):
    data = ivi.Table(
        table(lambda signal: 1000 + 10 * signal), target="<b>y", test_fraction=0.5, standardise_target=True
    )
    posterior = ivi.fit(ivi.models.LinearRegression(noise_scale=noise_scale), data, **BRIEFLY)
    assert judgement in Page(posterior, tmp_path).text
    rows = held_out_predictions(posterior.fitted, posterior.fitted.dataset.test)
    assert rows["observed"].mean() == pytest.approx(1000, abs=8)
    if noise_scale is None:
        assert (rows["q95"] - rows["q05"]).mean() == pytest.approx(2 * 1.645 * 15, rel=0.15)


def twin_of(posterior):
    twin = copy.copy(posterior)
    twin.fitted = copy.copy(posterior.fitted)
    return twin


def test_a_failed_fit_says_so_and_why(classifier, tmp_path):
    posterior = twin_of(classifier)
    posterior.fitted.results = classifier.fitted.results | {
        "diagnostics": classifier.fitted.results["diagnostics"]
        | {"trusted": False, "messages": ["Try <more>."]},
        "evidence": classifier.fitted.results["evidence"]
        | {"reliable": False, "lower": -math.inf, "upper_supported": False},
    }
    text = Page(posterior, tmp_path).text
    assert text.index("NOT TRUSTED") < text.index("Try <more>.") < text.index("Estimates")
    assert "estimate is unreliable" in text and "Trusted:" not in text


def test_a_loaded_posterior_with_many_latents_and_no_code_is_reported(tmp_path):
    latents = {"f": ivi.Latent((10, 6))}
    ivi.fit(lambda z: Normal(1.0, 2.0).log_prob(z["f"]).sum(), latents=latents, **BRIEFLY).save(
        tmp_path / "fit.pt"
    )
    page = Page(ivi.load(tmp_path / "fit.pt"), tmp_path)
    assert "10 of 60" in page.text and "f[9,5]" in page.texts and "Held-out" not in page.text


def test_a_report_leaves_later_draws_as_they_were(classifier, tmp_path):
    twin = twin_of(classifier)
    state = torch.get_rng_state()
    twin.report(tmp_path / "new" / "report.html")
    assert torch.equal(twin.sample(5)["beta"], twin_of(classifier).sample(5)["beta"])
    assert torch.equal(state, torch.get_rng_state())


def test_a_tilde_is_the_home_folder(classifier, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    classifier.report("~/report.html")
    assert (tmp_path / "home" / "report.html").is_file()


def test_a_path_that_cannot_be_written_is_named(classifier, tmp_path):
    with pytest.raises(ivi.InclusiveVIError, match="Cannot write"):
        classifier.report(tmp_path)


@pytest.mark.parametrize(
    ("value", "precision", "written"),
    [
        (1234.567, 23.0, "1,235"),
        (-0.00001, 0.04, "0.000"),
        (3.14159e-9, 2e-11, "3.142e-09"),
        (0.0, 0.0, "0"),
        (math.nan, 1.0, "n/a"),
    ],
)
def test_numbers_show_the_digits_that_mean_something(value, precision, written):
    assert number(value, precision) == written


def test_the_table_shows_mixing_and_marks_unreliable_moments():
    summary = pd.DataFrame(
        [
            [1.0, 0.5, 0.2, 1.0, 1.8, 0.01, 3000, 2500, 1.002, 0],
            [40.0, 900.0, -6.3, 0.1, 6.3, 20, 800, 950, 1.012, 1],
        ],
        ["mu", "ratio"],
        ["mean", "sd", "q05", "q50", "q95", "mcse", "ess_bulk", "ess_tail", "r_hat", "heavy_tails"],
    )
    cells = re.findall("<td>(.*?)</td>", estimates._rows(summary))
    assert cells[:9] == ["mu", "1.00", "0.50", "0.20", "1.00", "1.80", "0.01", "2,500", "1.00"]
    assert cells[9:] == ["ratio", "40.0 †", "900.0 †", "-6.3", "0.1", "6.3", "20", "800", "1.01"]
