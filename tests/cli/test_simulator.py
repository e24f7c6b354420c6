"""A fit to simulations from flags, and its predictions for a file."""

import io

import pandas as pd

MODEL = "--model.model tests.data.test_simulations.Mean"


def test_it_trains_on_a_named_simulator_and_reads_new_rows_by_position(cli, no_report):
    line = f"{MODEL} --data.draw tests.data.test_simulations.draw --trainer.default_root_dir run"
    assert cli(f"{line} --data.count 100 --trainer.max_steps 30 --model.correction none").status == 0
    pd.DataFrame({"site": [7, 8], "first": [-2.0, 2.0], "second": [-1.0, 1.0]}).to_csv("new.csv", index=False)
    predict = f"predict {MODEL} --ckpt_path run --data.path new.csv"
    assert "has 3 columns for them" in cli(predict).err
    found = pd.read_csv(io.StringIO(cli(f"{predict} --data.id site --correct importance").out))
    assert found["site"].tolist() == [7, 8] and (found["mu_mean"] - [-1, 1]).abs().max() < 0.15
    assert "data.path has no use" in cli(f"{line} --data.path new.csv").err
    assert "Did you mean 'draw'" in cli(line.replace(".draw --", ".drew --")).err
