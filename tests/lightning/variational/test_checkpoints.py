"""Checkpoints of a stock Trainer: resuming, `load_from_checkpoint` and `ivi.load`."""

import pytest
import torch
from torch.distributions import Normal, constraints
from torch.utils.data import DataLoader

import inclusive_vi as ivi
from inclusive_vi.data import Indexed
from tests.lightning.variational.tools import batch_norm_encoder, pca_rows, small_module, trainer
from tests.training.cases import CASES, differences

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::inclusive_vi.InclusiveVIWarning")


def fit(module, rows, epochs, path, checkpoint=None):
    size = module.objective.batch_size or len(next(iter(rows.values())))
    fitting = trainer(max_epochs=epochs)
    fitting.fit(module, DataLoader(Indexed(rows), size), ckpt_path=checkpoint)
    fitting.save_checkpoint(path)
    contents = torch.load(path, weights_only=True)
    return {
        key: contents[key]
        for key in ("state_dict", "inclusive_vi", "inclusive_vi_module", "optimizer_states")
    }


@pytest.mark.parametrize("name", ["MSC per row", "SNISWithHMC", "MSC with CSMC"])
def test_a_resumed_fit_is_the_uninterrupted_one(name, tmp_path):
    def built():
        model, rows, family, objective, _ = CASES[name]()
        options = {"family": family, "objective": objective, "warm_start": False, "decay": False}
        return ivi.VariationalModule(model, rows, **options), rows

    whole, cut = fit(*built(), 4, tmp_path / "whole.ckpt"), tmp_path / "cut.ckpt"
    assert differences(fit(*built(), 2, cut), whole)
    assert differences(fit(*built(), 4, tmp_path / "resumed.ckpt", cut), whole) == []

    rows = built()[1]
    loaded = ivi.VariationalModule.load_from_checkpoint(cut, train_set=rows, decay=False)
    with torch.no_grad():  # its chains go on too, though a new Trainer has a new optimiser
        stored = torch.load(cut, weights_only=True)
        again = fit(loaded, rows, 0, tmp_path / "again.ckpt")
    assert differences(again["inclusive_vi_module"], stored["inclusive_vi_module"]) == []
    assert any(
        state
        for state in (*again["inclusive_vi_module"]["chains"], again["inclusive_vi_module"]["row_chains"])
    )


def test_a_checkpoint_opens_everywhere_and_never_runs_code_that_it_names(tmp_path):
    rows, path, new = {"x": pca_rows(24, "small")}, tmp_path / "a.ckpt", {"x": pca_rows(5, "new")}
    module = small_module(family=batch_norm_encoder())
    fit(module, rows, 3, path)
    posterior = module.posterior()
    expected = posterior.predict(new)

    for opening in (ivi.load, ivi.VariationalModule.load_from_checkpoint):
        with pytest.raises(ivi.InclusiveVIError, match=r"never imported.*family="):
            opening(path)
    assert ivi.load(path, family=batch_norm_encoder()).predict(new).equals(expected)
    family = batch_norm_encoder()
    loaded = ivi.VariationalModule.load_from_checkpoint(path, family=family)
    assert loaded.family is family and family.network.training
    assert trainer().predict(loaded, DataLoader(new["x"], batch_size=5))[0].equals(expected)
    with_rows = ivi.VariationalModule.load_from_checkpoint(path, train_set=rows, family=batch_norm_encoder())
    assert with_rows.posterior().summary().equals(posterior.summary())

    fit(module, rows, 1, path)
    assert posterior.predict(new).equals(expected) and not module.posterior().predict(new).equals(expected)


def test_a_family_that_the_warm_start_chose_is_trained_and_restored(tmp_path, monkeypatch):
    monkeypatch.setattr("inclusive_vi.training.assembly.pilot_run", lambda parts, *rest: turn(parts))

    def turn(parts):
        assert parts.family_is_open
        parts.turn_conditional()

    def funnel(z):
        return Normal(0, 1).log_prob(z["tau"].log()) + Normal(0, z["tau"]).log_prob(z["theta"]).sum()

    latents = {"tau": ivi.Latent(support=constraints.positive), "theta": ivi.Latent(3)}
    module, fitting = ivi.VariationalModule(funnel, latents=latents), trainer(max_steps=2)
    before = [parameter.detach().clone() for parameter in module.family.parameters()]
    fitting.fit(module)
    fitting.save_checkpoint(tmp_path / "a.ckpt")
    loaded = ivi.VariationalModule.load_from_checkpoint(tmp_path / "a.ckpt", model=funnel)
    assert isinstance(loaded.family, ivi.families.ConditionalGaussian)
    assert differences(before, [parameter.detach() for parameter in loaded.family.parameters()])
    assert differences(loaded.state_dict(), module.state_dict()) == []


def test_a_checkpoint_of_another_fit_is_refused(tmp_path):
    rows, path = {"x": pca_rows(24, "small")}, tmp_path / "a.ckpt"
    fit(small_module(), rows, 1, path)
    for other, message in (
        (small_module({"x": rows["x"] + 1}), "other values"),
        (small_module(objective="RWS"), "objective was MSC, and is now RWS"),
    ):
        with pytest.raises(ivi.InclusiveVIError, match=f"{message}.*start_from"):
            fit(other, rows, 2, tmp_path / "b.ckpt", path)
    started = small_module(objective="RWS", start_from=path)
    assert torch.equal(started.model.weights, ivi.load(path).model.weights)
