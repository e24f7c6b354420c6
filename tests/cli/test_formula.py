import pandas as pd
import yaml


def test_a_formula_and_its_priors_are_flags_and_its_checkpoint_predicts(cli, no_report):
    result = cli(
        "--config formula --data.path my.csv --model.model.formula '`cured` ~ dose: age + dose' "
        "--model.model.priors.dose 'normal(0, 2)' --model.model.priors.intercept 'normal(0, 20)' "
        "--trainer.max_steps 4 --model.stop false"
    )
    assert (
        result.status == 0 and "the likelihood is bernoulli" in result.out and "beta[dose:age]" in result.out
    )
    with open("runs/formula/config.yaml") as file:
        assert set(yaml.safe_load(file)["model"]["model"]["init_args"]["priors"]) == {"dose", "intercept"}
    assert cli("predict --ckpt_path runs/formula --data.path my.csv --output out.csv").status == 0
    assert set(pd.read_csv("out.csv")["prediction"]) == {"yes", "no"}


def test_a_formula_from_a_flag_cannot_call_code(cli):
    result = cli("--config formula --data.path my.csv --model.model.formula 'weight ~ print(dose)'")
    assert result.status and "cannot call 'print'" in result.err and "Traceback" not in result.err
