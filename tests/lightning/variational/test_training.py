"""`VariationalModule` under a stock Trainer: its gradient, its accuracy, its hooks and its networks."""

import copy
from collections import Counter
from functools import partial

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.distributions import Normal, constraints
from torch.utils.data import DataLoader, TensorDataset

import inclusive_vi as ivi
from inclusive_vi.data import Indexed
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise, seeded
from tests.lightning.variational.tools import errors_on_new_rows, fit_pca, pca_rows, small_module, trainer
from tests.training.cases import CASES, data, engine_for

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Gradients(Callback):
    def __init__(self):
        self.seen = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen.append({name: item.grad for name, item in module.named_parameters() if item.requires_grad})
        self.seen[-1] = copy.deepcopy(self.seen[-1])


def test_the_cases_cover_every_objective():
    used = {type(case()[3]).__name__ for case in CASES.values()}
    exported = {name for name in ivi.objectives.__all__ if hasattr(getattr(ivi.objectives, name), "watched")}
    assert exported - {"Objective"} <= used


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_the_engines(name, monkeypatch):
    """Both start alike and keep their parameters. The engine gets the module's noise, rows and first chains."""
    engine = engine_for(CASES[name](), warm_start=False)
    engine.start()
    model, rows, family, objective, _ = CASES[name]()
    still = partial(torch.optim.SGD, lr=0.0)
    module = ivi.VariationalModule(
        model, rows, family=family, objective=objective, optimizer=still, seed=3, warm_start=False
    )
    with torch.no_grad():  # away from zero, where many gradients vanish
        for parameter in module.approximation.parameters():
            parameter += 0.05 * Noise("nudge").normal(parameter.shape).to(parameter) * parameter.requires_grad
    engine.approximation.load_state_dict(module.approximation.state_dict())
    calls, gradients, forward = [], Gradients(), Approximation.forward
    with monkeypatch.context() as patch:
        patch.setattr(
            Approximation, "forward", lambda self, *given: calls.append(given) or forward(self, *given)
        )
        trainer(max_steps=8, callbacks=[gradients]).fit(module)  # into a second epoch of minibatches

    carry, by_row, chains, visited = engine.update.initial_carry(0.0), engine.chains.row_names, None, set()
    for update, ((_, first, batch, noise), found) in enumerate(zip(calls, gradients.seen, strict=True)):
        state = chains = chains or (engine.state if by_row else first)
        for key in by_row:
            for place, row in enumerate(batch["row"].tolist()):
                if row not in visited:
                    chains[key][:, row] = first[key][:, place]
            state = state | {key: chains[key][:, batch["row"]]}
        method = engine.approximation.objective.method_for(update)
        gradient, proposed, _ = engine.update.gradient(
            method, carry, engine.stepper.buffers, state, batch, noise
        )
        for key in by_row:
            proposed[key] = chains[key].index_copy(1, batch["row"], proposed[key])
        chains, visited = proposed, visited | set(batch["row"].tolist() if by_row else ())
        assert gradient["gradient"].abs().max() > 1e-3
        # No parameter is left out, which stock DDP would refuse.
        flat = torch.cat([found[f"approximation.{key}"].flatten() for key in engine.update.learned])
        torch.testing.assert_close(flat, gradient["gradient"])


class Hooks(Callback):
    def __init__(self):
        self.counts = Counter()
        for name in dir(Callback):
            if name.startswith(("on_train", "on_validation", "on_before", "on_after", "on_fit")):
                setattr(self, name, lambda *given, name=name: self.counts.update([name]))


def test_pca_under_a_users_trainer_is_exact_on_new_rows_and_every_hook_fires():
    hooks = Hooks()
    module, network, fitting = fit_pca(callbacks=[hooks])
    posterior = module.posterior()
    mean_error, sd_error = errors_on_new_rows(posterior)
    assert mean_error.max() < 0.1 and sd_error.max() < 0.1
    assert posterior.diagnostics().trusted
    assert module.family.network is network and network[1].num_batches_tracked > 240
    exact = posterior.model.exact(pca_rows(256, "validation"))[1].mean()
    assert abs(fitting.callback_metrics["held_out/log_likelihood"] - exact) < 0.02

    expected = {"on_fit_start on_fit_end on_train_start on_train_end": 1}
    expected |= {"on_train_epoch_start on_train_epoch_end": 30}
    expected |= {"on_train_batch_start on_train_batch_end on_before_backward on_after_backward": 240}
    expected |= {"on_before_zero_grad on_before_optimizer_step": 240}
    expected |= {"on_validation_start on_validation_end on_validation_epoch_start on_validation_epoch_end": 6}
    expected |= {"on_validation_batch_start on_validation_batch_end": 12}
    assert hooks.counts == {name: count for names, count in expected.items() for name in names.split()}
    assert fitting.global_step == posterior.metrics()["updates"] == 240


def test_accumulated_batches_make_one_step():
    hooks, module = Hooks(), small_module(objective=ivi.objectives.MSC(batch_size=4))
    fitting = trainer(max_epochs=2, accumulate_grad_batches=3, callbacks=[hooks])
    fitting.fit(module)
    assert (hooks.counts["on_after_backward"], hooks.counts["on_before_optimizer_step"]) == (12, 4)
    assert fitting.optimizers[0].param_groups[0]["lr"] == 0  # the default cosine has ended


def deep_module(decoder, objective=None, **options):
    with seeded("deep"):
        model = ivi.models.DeepLatentGaussian(size=2, decoder=decoder)
        network = nn.Sequential(nn.Linear(6, 8), nn.Dropout(0.1), nn.SiLU())
        family = ivi.families.GaussianEncoder(network=network)
        rows = {"x": pca_rows(128, "deep") - 3}
    return ivi.VariationalModule(model, rows, family=family, objective=objective, **options)


def test_mixed_precision_trains_and_stays_inside_the_networks():
    with seeded("decoder"):
        module, seen = deep_module(nn.Sequential(nn.Linear(2, 6, bias=False)), learning_rate=0.05), set()
    module.model.decoder[0].register_forward_hook(lambda *given: seen.add(("inside", given[2].dtype)))
    module.approximation.register_forward_hook(
        lambda *given: seen.update(("outside", value.dtype) for value in given[2].statistics.values())
    )
    fitting, rows = trainer(max_epochs=60, precision="bf16-mixed"), DataLoader(pca_rows(64, "new") - 3, 64)
    before = fitting.validate(module, rows, verbose=False)[0]["held_out/log_likelihood"]
    seen.clear()
    fitting.fit(module)
    assert seen == {("inside", torch.bfloat16), ("outside", torch.float32)}
    after = fitting.validate(module, rows, verbose=False)[0]["held_out/log_likelihood"]
    assert after > before + 2 and after > -10  # the rows' own distribution scores about -9.2


@pytest.mark.parametrize("looped", [False, True])
def test_all_draws_of_an_update_meet_one_dropout_mask(looped):
    class Witness(nn.Dropout):
        """Keeps the mask that it would give each row."""

        def forward(self, rows):
            masks.append(super().forward(torch.ones(rows.shape)))
            return super().forward(rows)

    masks, by_update = [], []

    class Collect(Callback):
        def on_train_batch_start(self, *given):
            masks.clear()

        def on_train_batch_end(self, *given):
            by_update.append(list(masks))

    module = deep_module(nn.Sequential(nn.Linear(2, 8), Witness(0.5), nn.Linear(8, 6)))
    module.approximation.target.batcher.looped = looped
    repeated = torch.ones(5, 128, 2)
    densities = []
    module.approximation.register_forward_pre_hook(
        lambda parts, given: densities.append(
            [parts.target.log_density(repeated, given[2]) for _ in range(2)]
        )
    )
    trainer(max_epochs=2, callbacks=[Collect()]).fit(module)
    for seen, (first, second) in zip(by_update, densities, strict=True):
        assert len(seen) >= 3 and all(torch.equal(mask, seen[0]) for mask in seen)
        assert 0.4 < (seen[0] == 0).float().mean() < 0.6 and not torch.equal(seen[0][0], seen[0][1])
        assert torch.equal(first, second) and torch.allclose(first, first[0])
    assert not torch.equal(by_update[0][0], by_update[1][0])


def test_batch_norm_in_a_decoder_is_refused_unless_it_is_frozen():
    decoder = nn.Sequential(nn.Linear(2, 6), nn.BatchNorm1d(6))
    with pytest.raises(ivi.InclusiveVIError, match=r"BatchNorm1d.*another row's density.*GroupNorm"):
        trainer(max_steps=1).fit(deep_module(decoder))
    decoder[1].eval()
    module = deep_module(decoder)
    trainer(max_steps=1).fit(module)
    assert decoder[0].training and not decoder[1].training and module.family.head.training


def test_a_gradient_that_is_not_finite_is_skipped():
    module = small_module()
    before = copy.deepcopy(module.approximation.state_dict())
    module.model.weights.register_hook(lambda gradient: gradient * torch.nan)
    trainer(max_steps=2, gradient_clip_val=1.0).fit(module)
    torch.testing.assert_close(dict(module.named_parameters(prefix="")), {
        name: before[name.removeprefix("approximation.")] for name, _ in module.named_parameters()
    })  # fmt: skip
    with pytest.warns(ivi.InclusiveVIWarning, match="2 updates were not finite"):
        module.posterior()


class Mean(ivi.Model):
    def latents(self, schema):
        return {"mu": ivi.Latent()}

    def log_prior(self, z):
        return Normal(0.0, 1.0).log_prob(z["mu"])

    def predictive(self, z, data):
        return Normal(z["mu"], 1.0)


@pytest.mark.parametrize(("objective", "batch_size"), [("MSC", 60), ("ELBO", 20)])
def test_shared_latents_find_a_conjugate_posterior_from_a_cold_start(objective, batch_size):
    y = 1 + Noise("y").normal((60,))
    module = ivi.VariationalModule(Mean(), {"y": y}, objective=objective, warm_start=False, learning_rate=0.1)
    with seeded("order"):
        trainer(max_steps=150).fit(module, DataLoader(Indexed({"y": y}), batch_size, shuffle=True))
    mean, sd = module().gaussian_marginals()
    assert abs(mean - y.sum() / 61) < 0.3 * 61**-0.5 and abs(sd * 61**0.5 - 1) < 0.15

    new = {"y": torch.tensor([0.0, 2.0], dtype=torch.float64)}
    exact = Normal(y.sum() / 61, (1 + 1 / 61) ** 0.5).log_prob(new["y"]).mean()
    scores = trainer().test(module, DataLoader(Indexed(new), 1), verbose=False)[0]
    assert abs(scores["test/log_likelihood"] - exact) < 0.01
    assert abs(scores["test/rmse"] - (new["y"] - y.sum() / 61).square().mean().sqrt()) < 0.01
    (table,) = trainer().predict(module, DataLoader(Indexed(new), batch_size=2))
    assert abs(table["mean"] - float(y.sum() / 61)).max() < 0.02


def test_msc_gives_way_to_hmc_as_in_the_engine():
    model, rows, *_ = CASES["MSC giving way to HMC"]()
    module = ivi.VariationalModule(model, rows, warm_start=False, learning_rate=1e-4)
    trainer(max_steps=28).fit(module)
    assert module.objective.fell_back


def test_a_bare_log_density_needs_no_loader():
    latents = {"rate": ivi.Latent(support=constraints.positive)}
    module = ivi.VariationalModule(lambda z: 4 * z["rate"].log() - z["rate"], latents=latents)
    trainer(max_epochs=1).fit(module)
    assert abs(module.posterior().summary()["mean"]["rate"] - 5) < 0.15


@pytest.mark.parametrize("name", ["SemiDAIS", "DAIS per row", "MSC with CSMC"])
@pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
def test_validation_and_prediction_of_the_other_structures(name):
    model, rows, family, objective, _ = CASES[name]()
    module = ivi.VariationalModule(model, rows, family=family, objective=objective, warm_start=False)
    loader = DataLoader(Indexed(rows), batch_size=23)
    (scores,) = trainer().validate(module, loader, verbose=False)  # in inference mode
    assert -50 < scores["evidence/log_evidence" if model.sequential else "held_out/log_likelihood"] < 0
    if name != "SemiDAIS":  # whose correction takes seconds
        assert len(trainer().predict(module, loader)[0]) == (10 if model.sequential else 23)


def pairs(rows):
    return TensorDataset(rows["x"], rows["y"])


@pytest.mark.parametrize(
    ("name", "loader", "message"),
    [
        ("MSC per row", lambda rows: DataLoader(rows["x"], 4), r"ivi.data.Indexed\(train_set\)"),
        ("MSC per row", lambda rows: DataLoader(Indexed(data(30)), 4), "30 rows.*train_set 23"),
        ("MSC per row", lambda rows: DataLoader(Indexed(rows["x"][:, :2]), 4), r"shape \(3,\) in train_set"),
        ("MSC", lambda rows: DataLoader(pairs(rows), 4), "4 of the 23 rows.*perturbed posterior.*no loader"),
        ("DAIS", lambda rows: DataLoader(pairs(rows), 4), "DAIS takes all rows"),
        ("ELBO", lambda rows: DataLoader(rows["x"], 4), "lacks 'y'"),
        ("ELBO", lambda rows: DataLoader(Indexed(rows | {"x": 2 * rows["x"]}), 4), "'x' differs"),
    ],
)
def test_a_loader_that_would_give_a_wrong_answer_is_refused(name, loader, message):
    model, rows, family, objective, _ = CASES[name]()
    module = ivi.VariationalModule(model, rows, family=family, objective=objective, warm_start=False)
    with pytest.raises(ivi.InclusiveVIError, match=message):
        trainer(max_steps=1).fit(module, loader(rows))


def test_the_trainers_precision_is_followed_or_refused():
    module = small_module()
    trainer(max_steps=2, precision="64-true").fit(module)
    assert module({"x": pca_rows(2, "new")}).gaussian_marginals()[0].dtype == torch.float64
    with pytest.raises(ivi.InclusiveVIError, match="Use precision='bf16-mixed'"):
        trainer(max_steps=1, precision="bf16-true").fit(small_module())


def test_with_stop_it_ends_as_the_engine_does_at_the_average_of_its_iterates():
    y = 1 + Noise("y").normal((60,))
    module, fitting = ivi.VariationalModule(Mean(), {"y": y}, stop=True, patience=10), trainer(max_epochs=-1)
    fitting.fit(module)
    schedule = module._fit.schedule
    assert schedule.converged and fitting.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.03 * 0.3**2)
    assert torch.equal(nn.utils.parameters_to_vector(module.parameters()), schedule.average)


@pytest.mark.parametrize("fused", [True, False])
def test_a_scaler_lowers_its_scale_after_an_overflow(fused):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**127, backoff_factor=2.0**-60)
    module = small_module(optimizer=partial(torch.optim.Adam, fused=fused))
    module.model.weights.register_hook(lambda gradient: 1e6 * gradient)
    before = module.model.weights.detach().clone()
    trainer(max_steps=4, plugins=MixedPrecision("16-mixed", "cpu", scaler)).fit(module)
    assert scaler.get_scale() < 2.0**127 and 0 < (module.model.weights - before).abs().max() < 0.01
