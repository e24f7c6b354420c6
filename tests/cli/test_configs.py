import inspect
import re
from pathlib import Path

import pytest
import yaml

import inclusive_vi as ivi
from inclusive_vi.lightning.config_files import bundled_configs

TUNED = """\
model:
  model: LogisticRegression
  objective: {class_path: ELBO, init_args: {draws: 3, batch_size: 8}}
  family: {class_path: inclusive_vi.families.LowRankGaussian, init_args: {rank: 2}}
  learning_rate: 1e-3  # d\u00e9j\u00e0 vu
data:
trainer: {max_steps: 1e4, max_time: 10:00:30:00}
"""


def printed(cli, line):
    result = cli(f"{line} --print_config")
    assert result.status == 0, result.err
    return yaml.safe_load(result.out)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_yaml_as_people_write_it(cli, encoding):
    Path("mine.yaml").write_text(TUNED, encoding=encoding, newline="\r\n")
    config = printed(cli, "--config mine.yaml")
    assert config["model"]["learning_rate"] == 0.001
    assert (config["trainer"]["max_steps"], config["trainer"]["max_time"]) == (10000, "10:00:30:00")
    assert config["trainer"]["default_root_dir"] == str(Path("runs/mine"))


def test_another_class_starts_from_its_own_defaults_and_the_same_one_keeps_its_arguments(cli):
    Path("mine.yaml").write_text(TUNED, encoding="utf-8")
    swapped = printed(cli, "--model.objective CHIVI --config mine.yaml --model.family=MeanFieldGaussian")[
        "model"
    ]
    assert swapped["objective"]["class_path"] == "inclusive_vi.objectives.CHIVI"
    assert (
        swapped["objective"]["init_args"]["draws"] is swapped["objective"]["init_args"]["batch_size"] is None
    )
    kept = printed(cli, "--config mine.yaml --model.objective ELBO --model.objective.init_args.draws 5")[
        "model"
    ]
    assert (kept["objective"]["init_args"]["draws"], kept["objective"]["init_args"]["batch_size"]) == (5, 8)


@pytest.mark.parametrize("name", bundled_configs())
def test_every_bundled_config_parses_and_takes_another_objective(cli, name):
    config = printed(cli, f"--config {name} --model.objective CHIVI --model.family MeanFieldGaussian")
    assert config["model"]["family"]["class_path"] == "inclusive_vi.families.MeanFieldGaussian"


def test_another_table_inherits_no_choice_of_rows(cli):
    Path("mine.yaml").write_text("data: {path: a.csv, train_rows: 5, test_path: b.csv, standardise: false}")
    result = cli("--config mine.yaml --data.path my.csv --print_config")
    data = yaml.safe_load(result.out)["data"]
    assert (data["train_rows"], data["test_path"], data["standardise"]) == (None, None, False)
    assert "data.train_rows, data.test_path" in result.err
    assert "data.standardise False" in result.err
    assert printed(cli, "--config mine.yaml --data.path elsewhere/a.csv")["data"]["train_rows"] == 5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--model.objectiv CHIVI", "Did you mean 'model.objective'?"),
        ("--max_steps 5", "Did you mean 'trainer.max_steps'?"),
        ("--model.objective chivi", "Did you mean 'CHIVI'?"),
        ("--model.objective CHIVI --model.objective.ordr 2", "Did you mean 'order'?"),
        ("--model.objective MSC --model.objective.kernel ParalelIMH", "Did you mean 'ParallelIMH'?"),
        ("--model.objective CHIVI --model.objective.order 0.5", "order must be a number above 1"),
        ("--model.objective CHIVI --model.objective.order two", "model.objective.order must be a number"),
        ("--model.objective.draws 3", "Name the class first"),
        ("--model.model nowhere.Mine", "No module 'nowhere'"),
        ("--model.model pathlib.Path", "is not a subclass of Model"),
        ("--model ProbitRegression", "Set model.model instead"),
        ("--model.correction yes", "one of 'auto', 'imh', 'hmc', 'none'"),
        ("--trainer.max_steps 1.5", "trainer.max_steps must be a whole number"),
        ("--trainer.precison 16", "Did you mean 'trainer.precision'?"),
        ("--trainer.devices 0", "at least 1"),
        ("--trainer.default_root_dir my.csv", "it is a file"),
        ("--seed_everything -1", "seed_everything must be from 0"),
        ("--data.path null --data.target null --data.drop null", "needs a table"),
        ("--data.target null", "with --data.target: one of .*'cured'"),
        ("--data.path mine.csv", "Did you mean 'my.csv'?"),
        ("--data.target curd", "Did you mean 'cured'?"),
        ("--data.target dose", "dose|0 or 1|0 and 1"),
        ("--data.target", "needs a value"),
        ("--config probbit", "Did you mean 'probit'?"),
        ("--config my.csv", "is not a config"),
        ("--ckpt_path my.csv", "is not a checkpoint"),
        ("--ckpt_path last.ckpt", "No file 'last.ckpt'"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_run(cli, quick, line, message):
    result = cli(f"{quick} {line}")
    assert result.status == 1
    assert len(result.err.splitlines()) == 1
    assert result.err.startswith("Error: ")
    assert re.search(message, result.err)
    assert not Path("runs/probit").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("modle:\n  model: ProbitRegression", "Did you mean 'model.model'|Did you mean 'model'"),
        ("data:\n  taget: y", "Did you mean 'data.target'"),
        ("data:\n\tpath: my.csv", "line 2.*not tabs"),
        ("data: {path: a.csv}\ndata: {target: y}", "line 2.*'data' is given twice"),
        ("model: !!python/object/apply:os.getcwd []", "Cannot read bad.yaml"),
    ],
)
def test_a_bad_config_is_explained(cli, text, message):
    Path("bad.yaml").write_text(text)
    assert re.search(message, cli("--config bad.yaml").err)


def test_help_is_short_and_in_words(cli):
    for line, flag in [
        ("", "--data.target"),
        ("fit --help", "--trainer.devices"),
        ("predict -h", "--horizon"),
    ]:
        result = cli(line)
        assert (result.status, result.err) == (0, "")
        assert flag in result.out
        assert len(result.out.splitlines()) < 140
        assert not re.search(r"Optional\[|Union\[|type:| -$", result.out, re.MULTILINE)
    assert "--model.objective.order" in cli("--model.objective.help CHIVI").out


def test_the_stored_help_is_the_parsers(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    assert cli("--help").out == cli("--print_config --help").out, "Run `make stored-help`."


def test_the_command_line_has_the_keywords_and_defaults_of_fit(cli):
    keywords = {name: item.default for name, item in inspect.signature(ivi.fit).parameters.items()}
    flags = printed(cli, "")["model"]
    elsewhere = {"data", "latents", "seed", "max_steps", "folder", "trainer", "device", "progress"}
    assert keywords.keys() - flags.keys() == elsewhere
    assert all(keywords[name] == value for name, value in flags.items() if name != "model")
