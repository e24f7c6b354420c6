"""An encoder's review as tables and figures, for the page and for TensorBoard."""

import numpy as np
import pandas as pd
from scipy.stats import binom, norm

from inclusive_vi.estimators.calibration import ACTIVE_SHARE
from inclusive_vi.posterior.encoder_review import FALSE_ALARMS, Calibration, EncoderReview
from inclusive_vi.report.canvas import BLUE, GREY, ORANGE, PALE_BLUE, Canvas, canvas, literal, tidy
from inclusive_vi.report.markup import Html, image, join, number, section, table, tag

_RANK_PLOTS, _WORST_ROWS, _MOST_NAMED = 4, 5, 24
_STAGES = {"none": ("encoder alone", ORANGE), "auto": ("correct='auto'", BLUE)}
_CALIBRATION = (
    "Rows were simulated from the model, so the latents behind them are known. Where the answers are right, the truth "
    "is as likely to take any rank among a row's draws as any other (simulation-based calibration). A valley means too "
    "narrow, a hill too wide and a slope shifted. The least even quantities are drawn, with a band for 99% of an "
    f"exact answer's bars. Exact answers fail the test at most {FALSE_ALARMS:.0%} of the time. Few rows show only "
    "gross errors, and none of this tells whether the model suits the real rows."
)
_RUNGS = (
    "Each row takes the cheapest correction that passes its checks, and is flagged if none does. Reliability is the "
    "effective share of the encoder's draws: 1 is exact. Rows are numbered within that part of the data, from 0."
)
_IN_USE = (
    f"A latent is in use if the encoder's means differ between rows by over {ACTIVE_SHARE:.0%} of its variance. One "
    "that is not has collapsed to its prior, or the rows say nothing about it."
)


def encoder_sections(review: EncoderReview | None) -> Html:
    if review is None:
        return Html()
    tables = {name: table(list(rows), rows.to_numpy()) for name, rows in review_tables(review).items()}
    images = {name: image(figure, name.replace("_", " ")) for name, figure in review_figures(review).items()}
    calibration = [tag("p", text, class_="quiet") for text in review.omitted]
    if review.calibrations:
        calibration += [tables["calibration"], tag("p", _CALIBRATION), images["ranks"], images["coverage"]]
    sections = [section("Calibration", *calibration)]
    if review.answers is not None:
        text = f"These are {len(review.rows):,} {review.part} rows, picked at random. {_RUNGS}"
        worst = tag("p", "The worst rows: those flagged, then the least reliable."), tables["worst_rows"]
        sections.append(section("What served each row", tag("p", text), tables["corrections"], *worst))
    if review.explained:
        count = tag("strong", f"{_active(review):,} of {len(review.explained):,} are in use. ")
        sections.append(section("Latents in use", tag("p", count, _IN_USE), images["latents_in_use"]))
    return join(*sections)


def review_scalars(review: EncoderReview) -> dict[str, float]:
    scalars = {f"coverage_90_{correct}": each.coverage(0.9) for correct, each in review.calibrations.items()}
    if review.answers is not None:
        shares = pd.Series(review.answers.correction).value_counts(normalize=True)
        scalars |= {f"served_by_{rung}": share for rung, share in shares.items()}
        scalars["flagged"] = float(review.answers.flagged.double().mean())
    return scalars | ({"active_latents": _active(review)} if review.explained else {})


def review_tables(review: EncoderReview) -> dict[str, pd.DataFrame]:
    tables = {}
    if review.calibrations:
        tables["calibration"] = pd.DataFrame(
            {"Answers": _STAGES[correct][0], "Test": _outcome(each), "Rows": len(each.ranks)}
            | {f"In {level:.0%} range": f"{each.coverage(level):.0%}" for level in (0.5, 0.9)}
            | {"Shift it would see": f"{2 * norm.ppf((1 + each.limit) / 2):.1f} sd"}
            for correct, each in review.calibrations.items()
        )
    if (found := review.answers) is not None:
        rows = pd.DataFrame({"Row": review.rows, "Correction": found.correction})
        for name in ("flagged", "reliability", "log_evidence"):
            rows[name.replace("_", " ").capitalize()] = getattr(found, name).cpu().numpy()
        served = rows.groupby("Correction")["Flagged"].agg(Rows="size", Flagged="sum")
        tables["corrections"] = served.sort_values("Rows", ascending=False).reset_index()
        worst = rows.sort_values(["Flagged", "Reliability"], ascending=[False, True]).head(_WORST_ROWS)
        tables["worst_rows"] = worst.assign(
            Flagged=worst["Flagged"].map({True: "yes", False: "no"}),
            **{name: worst[name].map(number) for name in ("Reliability", "Log evidence")},
        )
    return tables


def review_figures(review: EncoderReview) -> dict[str, Canvas]:
    figures = {}
    if review.calibrations:
        figures = {"ranks": _ranks(review.calibrations), "coverage": _coverage(review.calibrations)}
    return figures | ({"latents_in_use": _in_use(review.explained)} if review.explained else {})


def _active(review: EncoderReview) -> int:
    return sum(share > ACTIVE_SHARE for share in review.explained.values())


def _outcome(calibration: Calibration) -> str:
    failed = calibration.failed
    more = f" and {len(failed) - 2:,} more" * (len(failed) > 2)
    return f"FAILS for {', '.join(failed[:2])}{more}" if failed else "passes"


def _ranks(calibrations: dict[str, Calibration]) -> Canvas:
    excess = np.max([each.distances.numpy() / each.limit for each in calibrations.values()], 0)
    shown = np.sort(np.argsort(-excess)[:_RANK_PLOTS])
    figure = canvas(0.3 + 1.4 * len(calibrations))
    grid = figure.subplots(len(calibrations), len(shown), squeeze=False, sharey="row")
    for row, (correct, each) in zip(grid, calibrations.items(), strict=True):
        (label, colour), count = _STAGES[correct], len(each.ranks)
        edges = np.linspace(0, 1, min(max(count // 20, 4), 12) + 1)
        for axes, column in zip(row, shown, strict=True):
            axes.axhspan(*binom.interval(0.99, count, edges[1]), color=PALE_BLUE, alpha=0.6, linewidth=0)
            axes.stairs(
                np.histogram(each.ranks[:, column], edges)[0],
                edges,
                baseline=None,
                color=colour,
                linewidth=1.6,
            )
            tidy(axes, literal(each.names[column], 24)).set(xticks=[], yticks=[])
        row[0].set(ylabel=label, ylim=(0, None))
    return figure


def _coverage(calibrations: dict[str, Calibration]) -> Canvas:
    figure, levels = canvas(2.6), np.linspace(0, 1, 21)
    axes = tidy(figure.add_subplot())
    axes.plot([0, 1], [0, 1], ":", color=GREY, label="exact")
    for correct, each in calibrations.items():
        label, colour = _STAGES[correct]
        axes.plot(levels, [each.coverage(level) for level in levels], color=colour, label=label)
    axes.set(xlabel="probability of the central range", ylabel="share that held the truth", box_aspect=0.6)
    axes.legend(frameon=False, fontsize=8.5)
    return figure


def _in_use(explained: dict[str, float]) -> Canvas:
    shares = pd.Series(explained).sort_values(ascending=False)
    figure = canvas(2.0)
    axes = tidy(figure.add_subplot())
    axes.stairs(shares.to_numpy(), np.arange(len(shares) + 1) - 0.5, fill=True, color=PALE_BLUE)
    axes.axhline(ACTIVE_SHARE, color=ORANGE, linewidth=0.8)
    if len(shares) <= _MOST_NAMED:
        names = [literal(name, 16) for name in shares.index]
        axes.set_xticks(range(len(shares)), names, rotation=90 * (len(shares) > 8))
    axes.set(xlabel="latents, from the most used to the least", ylabel="variance explained", ylim=(0, 1))
    return figure
