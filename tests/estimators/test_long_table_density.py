"""A long table's density from a sample of its rows, against the sum over all of them."""

import pytest
import torch

import inclusive_vi as ivi
from inclusive_vi.modelling.long_table_density import density_at_draws, guide_for
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity, Target
from inclusive_vi.randomness import Noise

ROWS, DRAWS = 2**18, 600


class Counts(ivi.Model):
    """Poisson counts whose sums are known, so that the density has a closed form."""

    def latents(self, schema):
        return {"beta": ivi.Latent(2)}

    def log_prior(self, z):
        return -0.5 * z["beta"].square().sum()

    def log_likelihood(self, z, data):
        log_rate = z["beta"][0] + z["beta"][1] * data["treated"]
        return data["y"] * log_rate - log_rate.exp()


@pytest.mark.parametrize(("treated", "estimated"), [(ROWS // 2, True), (3, False)])
def test_it_is_right_and_reads_all_rows_at_few_draws_unless_a_few_rows_matter(
    treated, estimated, monkeypatch
):
    noise = Noise("counts")
    group, y = (torch.arange(ROWS) < treated).double(), noise.integers(3, (ROWS,)).double()
    rows = Rows({"treated": group, "y": y})
    points = noise.normal((DRAWS, 2)) / torch.tensor([ROWS, treated]).sqrt()
    first, both = points[:, 0], points.sum(1)
    exact = y.sum() * first + y @ group * points[:, 1] - (ROWS - treated) * first.exp() - treated * both.exp()
    in_full, call = [], FullDensity.__call__

    def counted(density, at):
        in_full.append(len(at) * (density.rows is rows))
        return call(density, at)

    monkeypatch.setattr(FullDensity, "__call__", counted)
    found = density_at_draws(Target(Counts(), rows.schema()), rows, points, noise)
    assert (found - exact + 0.5 * points.square().sum(1)).abs().max() < 0.01
    assert (sum(in_full) < DRAWS / 4) == estimated


def test_a_guide_holds_the_rows_of_a_rare_category():
    noise, count = Noise("guide"), 2**15
    group = (torch.arange(count) % 2**13 == 0).double()
    rows = Rows({"treated": group, "y": noise.integers(3, (count,)).double()})
    exact = FullDensity(Target(Counts(), rows.schema()), rows)
    points = noise.normal((256, 2)) / torch.tensor([count, 4]).sqrt()
    guide = guide_for(exact, points)
    assert guide.rows.count <= count / 16 and guide.rows.take()["treated"].sum() == 4
    assert (exact(points) - guide(points)).std() < 0.02
