"""A model written with no thought of devices, and whole fits of it on a simulated one: `MODULE_FILE FOLDER`.

The file, imported before anything else, makes a device `DEV` and notes each breach of CUDA's rules in `FAULTS`.
"""

import runpy
import sys
from pathlib import Path

simulated = runpy.run_path(sys.argv[1]) if __name__ == "__main__" else {}

import torch  # noqa: E402
from torch.distributions import Beta, Dirichlet, Gamma, LKJCholesky, Normal, constraints  # noqa: E402

import inclusive_vi as ivi  # noqa: E402
from tests.training.cases import CASES, data  # noqa: E402


class PlainNumbers(ivi.Model):
    def __init__(self):
        super().__init__()
        self.made_early, self.order = Dirichlet(torch.ones(3)), torch.tensor([2, 0, 1])

    def latents(self, schema):
        return {
            "scale": ivi.Latent(support=constraints.positive),
            "share": ivi.Latent(support=constraints.unit_interval),
            "weights": ivi.Latent((3,), constraints.simplex),
            "factor": ivi.Latent((3, 3), constraints.corr_cholesky),
            "bounded": ivi.Latent(
                (2,), constraints.interval(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 3.0]))
            ),
        }

    def log_prior(self, z):
        return (
            Gamma(2.0, 1.0).log_prob(z["scale"])
            + Beta(2.0, 2.0).log_prob(z["share"])
            + self.made_early.log_prob(z["weights"])
            + LKJCholesky(3).log_prob(z["factor"])
        )

    def predictive(self, z, data):
        return Normal(data["x"] @ z["weights"][self.order] + z["bounded"].sum(), z["scale"])


def main(device, path):
    quick = {"max_steps": 3, "warm_start": False, "correction": "none", "compile": False}
    objective = ivi.objectives.ELBO(draws=2, batch_size=4)
    there = {name: tensor.to(device) for name, tensor in data().items()}
    on_host, on_device = (
        ivi.fit(PlainNumbers(), rows, objective=objective, **quick) for rows in (data(), there)
    )
    assert not on_device.fitted.target.batcher.looped
    assert on_device.sample(1)["bounded"].device == device
    assert (on_device.summary() - on_host.summary()).abs().max().max() < 1e-6

    model, rows, family, objective, _ = CASES["MSC per row"]()
    posterior = ivi.fit(model, rows, family=family, objective=objective, device=device, **quick)
    expected = posterior.predict(rows)
    assert posterior.predict(rows, device="cpu").equals(expected)
    assert all(
        parameter.device == device for parameter in (*model.parameters(), *posterior.model.parameters())
    )
    posterior.save(path)
    assert ivi.load(path).sample(1)["z"].is_cpu
    assert ivi.load(path, device=device).sample(1)["z"].device == device
    assert ivi.load(path).predict(rows, device=device).equals(expected)

    model, rows, family, objective, _ = CASES["MSC with CSMC per row"]()
    posterior = ivi.fit(
        model, rows, family=family, objective=objective, device=device, max_steps=2, max_correction_seconds=1
    )
    new = {name: tensor[1:2] for name, tensor in rows.items()}
    assert posterior.sample_rows(new, 2, correct="none")["state"].device == device
    assert len(posterior.predict(new, correct="none")) == 3
    assert len(posterior.predict(new, horizon=2)) == 2
    assert posterior.pictures()


if __name__ == "__main__":
    main(simulated["DEV"], Path(sys.argv[2], "posterior.pt"))
    assert not simulated["FAULTS"]
