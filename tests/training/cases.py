"""One small fit for every objective, shared by the tests of resuming, processes and devices."""

import warnings
from dataclasses import replace
from functools import partial

import torch
from torch.distributions import Normal, constraints

from inclusive_vi import Latent, Model, families, kernels, models, objectives
from inclusive_vi.data import Simulations
from inclusive_vi.storage.matching import traced
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.request import Request

ROWS = 23  # in batches of 4, update 7 falls inside an epoch with one process and with two
# A window closes every five updates, so the schedule's state matters too.
OPTIONS = FitOptions(seed=3, patience=5, stop=False, warm_start=False, compile=False, correction="none")


def data(rows=ROWS):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(rows, 3, generator=generator, dtype=torch.float64)
    noise = torch.randn(rows, generator=generator, dtype=torch.float64)
    return {"x": x, "y": (x[:, 0] + noise > 0).double()}


def _shared(objective, **options):
    return models.LogisticRegression(), data(), None, objective, options


def _per_row(objective):
    return (
        models.ProbabilisticPCA(size=2),
        {"x": data()["x"]},
        families.GaussianEncoder(hidden=[4]),
        objective,
        {},
    )


def _discrete(objective):
    rows = {"x": (data()["x"] > 0).double()}
    return models.SigmoidBeliefNetwork(layers=[2]), rows, families.BernoulliEncoder(hidden=[4]), objective, {}


def _simulated(objective, count=None):
    def draw(count):
        z = torch.randn(count, 2)
        return {"z": z}, {"x": z[:, [0, 1, 1]] + torch.randn(count, 3)}

    family = families.GaussianEncoder(hidden=[4])
    return models.ProbabilisticPCA(size=2), Simulations(draw, count), family, objective, {}


class ClassAndStyle(Model):
    """With enough coordinates for HMC within Gibbs, and a class that the rows with a positive y observe."""

    observed = "x"

    def __init__(self):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.ones(()))

    def latents(self, schema):
        return {
            "kind": Latent((), constraints.boolean, per_row=True, observed="y"),
            "z": Latent((9,), per_row=True),
        }

    def log_row_prior(self, z, data):
        return Normal(self.shift * z["kind"][:, None], 1.0).log_prob(z["z"]).sum(1)

    def predictive(self, z, data):
        return Normal(z["z"][:, :3], 1.0)


def _class_and_style(objective):
    rows = data() | {"y": 2 * data()["y"] - 1}
    return ClassAndStyle(), rows, families.StructuredEncoder(hidden=[4]), objective, {}


class Selection(Model):
    def latents(self, schema):
        return {"used": Latent((3,), constraints.boolean), "level": Latent()}

    def log_prior(self, z):
        return -0.5 * z["level"] ** 2

    def predictive(self, z, data):
        return Normal(z["level"] + data["x"] @ z["used"], 1.0)


def _mixed(objective):
    rows = data()
    return (
        models.RobustRegression(scale_mixture=True),
        rows | {"y": rows["y"] + rows["x"][:, 1]},
        None,
        objective,
        {},
    )


def _sequential(objective):
    return models.LinearGaussian(), {"y": data(10)["x"].T[:1]}, None, objective, {}


def _sequences(objective):
    rows = {"y": data(30)["x"].reshape(6, 5, -1), "length": torch.tensor([5, 3, 4, 2, 5, 1])}
    model = models.DeepMarkov(size=2, hidden=[4])
    return model, rows, families.TwistEncoder(hidden=[4]), objective, {}


CASES = {
    "MSC": lambda: _shared(objectives.MSC(), warm_start=True),
    "MSC with CIS and momentum": lambda: _shared(
        objectives.MSC(kernels.CIS(proposals=3)), optimizer=partial(torch.optim.SGD, lr=0.01, momentum=0.9)
    ),
    "MSC giving way to HMC": lambda: (
        models.LogisticRegression(prior_scale=0.05),
        data(),
        None,
        objectives.MSC(),
        {},
    ),
    "MSC with HMC": lambda: _shared(objectives.MSC(kernels.HMC(chains=4, steps=2))),
    "ELBO": lambda: _shared(objectives.ELBO(draws=2, batch_size=4)),
    "CHIVI": lambda: _shared(objectives.CHIVI(draws=16)),
    "IWAE": lambda: _shared(objectives.IWAE(draws=4)),
    "SNIS": lambda: _shared(objectives.SNIS(draws=16)),
    "SNISWithHMC": lambda: _shared(objectives.SNISWithHMC(kernels.HMC(chains=2, steps=2), every=3, draws=16)),
    "DAIS": lambda: _shared(objectives.DAIS(steps=2, draws=2)),
    "NSDAIS": lambda: _shared(objectives.NSDAIS(steps=2, draws=2, batch_size=4)),
    "SLDAIS": lambda: _shared(objectives.SLDAIS(steps=2, draws=2, batch_size=4, surrogate_rows=6)),
    "MSC per row": lambda: _per_row(objectives.MSC(batch_size=4)),
    "MSC on simulations": lambda: _simulated(objectives.MSC(batch_size=4)),
    "MSC within Gibbs per row": lambda: _class_and_style(objectives.MSC(batch_size=4)),
    "DAIS per row": lambda: _per_row(objectives.DAIS(steps=2, batch_size=4)),
    "RWS per row": lambda: _discrete(objectives.RWS(batch_size=4)),
    "SemiDAIS": lambda: _mixed(objectives.SemiDAIS(steps=2, draws=2, batch_size=4)),
    "MSC with latents shared and per row": lambda: _mixed(
        objectives.MSC(batch_size=4, encoder=families.GaussianEncoder(hidden=[4]))
    ),
    "MSC with shared bits": lambda: (Selection(), data(), None, objectives.MSC(), {}),
    "MSC with CSMC": lambda: _sequential(objectives.MSC(kernels.CSMC(particles=3, chains=2))),
    "MSC with CSMC per row": lambda: _sequences(
        objectives.MSC(kernels.CSMC(particles=3, chains=1), batch_size=2)
    ),
    "AdaptiveSMC": lambda: _sequential(objectives.AdaptiveSMC(particles=3, filters=2)),
}


def engine_for(case, ranks=None, device="cpu", **changes):
    model, rows, family, objective, options = case
    dataset, options = traced(rows), replace(OPTIONS, **options | changes)
    return Engine(assemble(model, dataset, family, objective, options, device), dataset, options, ranks)


def train(case, folder, updates, checkpoint=None, **settings):
    """Through the real Trainer and its checkpoints, but without the final analysis. It returns the engine."""
    from inclusive_vi.lightning.engine_module import InferenceModule
    from inclusive_vi.lightning.run import quiet_lightning
    from inclusive_vi.lightning.trainer import EngineTrainer, TrainerSettings

    model, rows, family, objective, options = case
    options = replace(OPTIONS, **{"max_steps": updates} | options)
    module = InferenceModule(Request(model, rows, family, objective, options))
    settings = {"enable_progress_bar": False, "logger": False} | settings
    with quiet_lightning(), warnings.catch_warnings(action="ignore"):
        EngineTrainer(TrainerSettings(**settings), folder).fit(module, ckpt_path=checkpoint)
    return module.engine


def differences(first, second, place="contents"):
    """Where two stored trees are not the same, bit for bit."""
    if isinstance(first, dict) and isinstance(second, dict) and first.keys() == second.keys():
        return [found for key in first for found in differences(first[key], second[key], f"{place}.{key}")]
    if isinstance(first, list | tuple) and len(first) == len(second):
        return differences(dict(enumerate(first)), dict(enumerate(second)), place)
    if isinstance(first, torch.Tensor):
        same = first.shape == second.shape and first.numpy().tobytes() == second.numpy().tobytes()
    else:
        same = repr(first) == repr(second)
    return [] if same else [place]


def outcome(folder):
    """All that a run's checkpoint holds of the fit. A run that ended once has one more entry of history."""
    from inclusive_vi.storage.files import read_file

    contents = read_file(folder)
    record, engine = contents["inclusive_vi"], contents["inclusive_vi_engine"]
    del record["training"]["history"]
    return {"record": record, "engine": engine, "global_step": contents["global_step"]}
