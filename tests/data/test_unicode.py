"""Encodings, Unicode forms and categories that are nearly the same."""

import sys
import unicodedata

import pandas as pd
import pytest

import inclusive_vi as ivi
from inclusive_vi import Table
from inclusive_vi.cli import main
from inclusive_vi.data.reading import encodings, spelling


def apart(text):
    return unicodedata.normalize("NFD", text)


def towns(names, column="town"):
    return pd.DataFrame({column: names * 3, "y": [0.5 + row for row in range(3 * len(names))]})


def read(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content)
    dataset = Table(tmp_path / "table.csv", target="y").load()
    return dataset.layout.levels, " ".join(dataset.notes)


@pytest.mark.parametrize(
    ("codec", "name", "column", "names"),
    [
        ("gbk", "GBK", "城市", ["北京", "上海", "广州"]),
        ("gbk", "GBK", "sex", ["男", "女"]),
        ("shift_jis", "Shift-JIS", "都市", ["東京", "大阪", "名古屋"]),
        ("shift_jis", "Shift-JIS", "fruit", ["リンゴ", "バナナ"]),
        ("big5", "Big5", "城市", ["台北", "高雄", "台中"]),
        ("euc_kr", "EUC-KR", "도시", ["서울", "부산", "대구"]),
        ("cp1251", "Windows-1251", "город", ["Москва", "Казань"]),
        ("cp1252", "Windows-1252", "população", ["São João", "Belém"]),
        ("cp1252", "Windows-1252", "Größe", ["süß", "Öl"]),
    ],
)
def test_a_code_page_is_found_and_named(tmp_path, codec, name, column, names):
    levels, notes = read(tmp_path, towns(names, column).to_csv(index=False).encode(codec))
    assert {key: set(found) for key, found in levels.items()} == {column: set(names)}
    assert f"read as {name}" in notes


@pytest.mark.parametrize(
    ("codec", "names"), [("cp1250", ["Łódź", "Ełk"]), ("gb18030", ["截罐册惮截罐", "Zürich"])]
)
def test_a_wrong_guess_shows_the_right_encoding(tmp_path, codec, names):
    _, notes = read(tmp_path, towns(names).to_csv(index=False).encode(codec))
    assert f"{codec} gives '{names[0]}'" in notes


@pytest.mark.parametrize(
    ("first", "last", "codec"),
    [("Bern", "Zürich", "cp1252"), ("Bern", "東京都", "cp932"), ("Genève", "Zürich", "cp1252")],
)
def test_text_that_comes_late_is_looked_at(tmp_path, monkeypatch, first, last, codec):
    monkeypatch.setattr(encodings, "_BLOCK_BYTES", 13)
    start = "town,y\n" + f"{first},1\nBasel,0\n" * 20
    levels, notes = read(tmp_path, start.encode() + f"{last},1\n".encode(codec))
    assert set(levels["town"]) == {first, "Basel", last}
    assert f"as in '{last}'" in notes
    assert "UTF-8" not in read(tmp_path, start.encode())[1]


def test_two_unicode_forms_are_one_category():
    frame = towns(["Zürich", "Genève", apart("Genève")])
    assert Table(frame, target="y").load().layout.levels == {"town": ["Genève", "Zürich"]}
    assert Table(frame, target="y", groups="town").load().schema.labels["town"] == ["Genève", "Zürich"]
    frame["town"] = pd.Categorical(frame["town"], frame["town"].unique())
    assert Table(frame, target="y").load().layout.levels == {"town": ["Zürich", "Genève"]}


@pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
def test_a_fit_stored_with_the_other_form_knows_its_categories(tmp_path, monkeypatch):
    frame = towns(["Bern", apart("Genève"), apart("GENÈVE")], apart("cité"))
    frame.to_csv(tmp_path / "old.csv", index=False)
    table = Table(tmp_path / "old.csv", target="y")
    with monkeypatch.context() as earlier:
        earlier.setattr(spelling, "composed", str)
        earlier.setattr("inclusive_vi.fitted_posterior.Posterior.report", lambda *_: None)
        fitted = ivi.fit("LinearRegression", table, max_steps=2, correction="imh", folder=tmp_path / "run")
        expected = fitted.predict(frame)
    assert apart("beta[cité=Genève]") in fitted.summary().index
    found = ivi.load(tmp_path / "run", data=table).predict(towns(["Bern", "Genève", "GENÈVE"], "cité"))
    pd.testing.assert_frame_equal(found, expected)
    monkeypatch.setattr("inclusive_vi.training.engine.Engine.finish", lambda engine: sys.exit(engine.updates))
    words = [
        "--config",
        tmp_path / "run/config.yaml",
        "--ckpt_path",
        tmp_path / "run",
        "--trainer.max_steps",
        4,
    ]
    assert main(list(map(str, words))) == 4


@pytest.mark.parametrize("role", ["categorical", "groups"])
@pytest.mark.parametrize(
    ("names", "noted"),
    [
        (["Harbour", "Harbour."], True),
        (["Harbour", "harbour"], True),
        (["St. Anne", "St Anne"], True),
        (["North-East", "Northeast"], True),
        (["Genève", "Geneve"], True),
        (["A", "A+", "A-"], False),
        (["1.5 mg", "15 mg", "1-5 mg", "<15 mg"], False),
        (["かき", "かぎ"], False),
    ],
)
def test_near_twins_are_noted(role, names, noted):
    notes = " ".join(Table(towns(names), target="y", **{role: "town"}).load().notes)
    assert ("count as different" in notes) == noted
