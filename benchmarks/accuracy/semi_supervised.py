"""MNIST with 500 labels: the semi-supervised model by MSC, by Pyro's enumerated ELBO, and its classifier alone."""

import time
from collections.abc import Callable

import pyro
import torch
from pyro import distributions
from torch import Tensor, nn

import inclusive_vi as ivi
from benchmarks.accuracy.amortised_mnist import train_for
from benchmarks.tools.tables import table
from configs.semi_supervised import LABELLED, DigitAndStyle, FewLabels
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions

TIMED = True
BATCH, FIRST_UPDATES, CLASSIFIER_WEIGHT = 128, 120, 46  # the last is that of Pyro's tutorial


def untrained(dataset: Dataset) -> Approximation:
    parts = assemble(DigitAndStyle(), dataset, None, "MSC", FitOptions())
    parts.family.initialise(parts.target, dataset.train)
    return parts


def logits(parts: Approximation, x: Tensor) -> Tensor:
    return parts.family({"x": x}).parameters(0, [])


def alone(dataset: Dataset, x: Tensor, y: Tensor, accuracy: Callable[[Approximation], float]) -> float:
    """The best accuracy along the way, which favours it."""
    parts, best = untrained(dataset), 0.0
    optimizer = torch.optim.Adam(parts.family.parameters(), parts.family.learning_rate)
    for update in range(200):
        index = torch.randint(len(x), (BATCH,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(logits(parts, x[index]), y[index].long()).backward()
        optimizer.step()
        best = max(best, accuracy(parts)) if update % 25 == 24 else best
    return best


def by_pyro(dataset: Dataset, x: Tensor, y: Tensor, seconds: float) -> tuple[Approximation, int]:
    parts, start = untrained(dataset), time.process_time()
    network, encoder = parts.target.model, parts.family

    def model(x: Tensor, label: Tensor | None) -> None:
        with pyro.plate("rows", len(x)):
            digit = pyro.sample("digit", distributions.OneHotCategorical(torch.ones(10)), obs=label)
            style = pyro.sample("style", distributions.Normal(torch.zeros(network.styles), 1.0).to_event(1))
            pixels = network.predictive({"digit": digit, "style": style}, {}).logits
            pyro.sample("x", distributions.Bernoulli(logits=pixels).to_event(1), obs=x)

    def guide(x: Tensor, label: Tensor | None) -> None:
        q = encoder({"x": x})
        with pyro.plate("rows", len(x)):
            classes = distributions.OneHotCategorical(logits=q.parameters(0, []))
            if label is None:
                label = pyro.sample("digit", classes, infer={"enumerate": "parallel", "expand": True})
            else:
                pyro.factor("classifier", -CLASSIFIER_WEIGHT * classes.log_prob(label), has_rsample=True)
            style = encoder.factors[1].given(q.parameters(1, [label]))
            loc, log_scale = style.placement
            root = log_scale.exp()[..., None] * style.correlation.inverse()
            pyro.sample("style", distributions.MultivariateNormal(loc, scale_tril=root))

    pyro.enable_validation(False)
    loss, known, update = (
        pyro.infer.TraceEnum_ELBO(max_plate_nesting=1, strict_enumeration_warning=False),
        ~y.isnan(),
        0,
    )
    optimizer = torch.optim.Adam(parts.parameters(), encoder.learning_rate, fused=True)
    pool = known.nonzero()[:, 0]
    while time.process_time() - start < seconds:
        index = (
            pool[torch.randint(len(pool), (BATCH,))]
            if update < FIRST_UPDATES
            else torch.randint(len(x), (BATCH,))
        )
        labelled, others = index[known[index]], index[~known[index]]
        optimizer.zero_grad()
        if len(labelled):
            loss.differentiable_loss(
                model, guide, x[labelled], nn.functional.one_hot(y[labelled].long(), 10).float()
            ).backward()
        if len(others):
            loss.differentiable_loss(model, guide, x[others], None).backward()
        optimizer.step()
        update += 1
    return parts, update


def run(quick: bool) -> str:
    seconds, options = (
        8 if quick else 20,
        {"target": "digit", "binarise": 127, "keep_constant": True, "test_fraction": 0.2},
    )
    dataset = ivi.Table("mnist.csv.gz", layout=FewLabels(), missing="unlabelled", **options).load()  # type: ignore[arg-type]
    test = ivi.Table("mnist.csv.gz", **options).load().test.take()  # type: ignore[arg-type, union-attr]
    torch.manual_seed(0)

    @torch.no_grad()
    def accuracy(parts: Approximation) -> float:
        return float((logits(parts, test["x"].float()).argmax(1) == test["y"]).double().mean())

    engine = train_for(seconds, DigitAndStyle(), dataset, "MSC", 0)
    engine.snapshot()
    x, y = (dataset.train.take()[name] for name in "xy")
    peer, updates = by_pyro(dataset, x, y, seconds)
    lines = [
        (
            "the classifier alone, on the labelled images",
            200,
            f"{alone(dataset, x[~y.isnan()], y[~y.isnan()], accuracy):.1%}",
        ),
        (
            "MSC, with default settings",
            f"{FIRST_UPDATES + engine.updates:,}",
            f"{accuracy(engine.approximation):.1%}",
        ),
        ("Pyro's `TraceEnum_ELBO`", f"{updates:,}", f"{accuracy(peer):.1%}"),
    ]
    return f"""# Semi-supervised MNIST

The model of `configs/mnist_semi_supervised.yaml` on 8,000 images, {LABELLED} of them labelled. The accuracy is the
encoder's own, on 2,000 held-out images, from one seed; its standard error is about 0.7 points.

MSC and Pyro {pyro.__version__} train the same modules for {seconds} CPU seconds on a shared machine, in batches of
{BATCH}, and both begin with {FIRST_UPDATES} updates on the labelled images. Pyro sums over the ten digits, and
weighs the classifier's loss by {CLASSIFIER_WEIGHT}, as its tutorial does. MSC averages its last iterates, and its
decoder takes longer steps in those first updates. The classifier alone is the same network, at its best held-out
accuracy.

{table(("", "updates", "accuracy"), lines)}
"""
