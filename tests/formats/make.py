"""Write the files that record the current format: `python -m tests.formats.make`.

Run it when the format version is raised, and never again for a version that has been released.
"""

import json
import shutil
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd

import inclusive_vi as ivi
from inclusive_vi.cli import main
from inclusive_vi.storage.files import FORMAT_VERSION, LAST_CHECKPOINT

COMMON = "--data.path rows.csv --trainer.max_steps 12 --model.stop false --trainer.logger false"
#: One or more for each structure of model, with which its name begins.
FITS = {
    "shared": """--model.model LogisticRegression --model.model.intercept false --data.target cured
        --data.features site --model.correction imh""",
    "per_row": """--model.model ProbabilisticPCA --model.model.size 1 --data.features [dose,level]
        --model.family GaussianEncoder --model.family.hidden [3]
        --model.objective MSC --model.objective.batch_size 8""",
    "mixed": """--model.model RobustRegression --model.model.scale_mixture true --data.target level
        --data.features dose --model.objective SemiDAIS --model.objective.steps 2
        --model.objective.batch_size 8""",
    "sequential": "--model.model LinearGaussian --data.layout Series --data.features level",
    "shared-formula": """--model.model Formula --model.model.formula level~scale(dose)+(1|site)
        --model.family ConditionalGaussian --model.correction hmc""",
    "per_row-module": """--model.model ProbabilisticPCA --model.model.size 1 --data.features [dose,level]
        --model.family GaussianEncoder --model.family.hidden [3] --model.objective MSC
        --model.objective.batch_size 8 --trainer.gradient_clip_val 1""",
    "mixed-encoder": """--model.model RobustRegression --model.model.scale_mixture true --data.target level
        --data.features dose --model.objective MSC --model.objective.batch_size 8 --model.correction imh""",
    "sequential-encoder": """--model.model DeepMarkov --model.model.size 1 --model.model.hidden [3]
        --data.layout Sequences --data.layout.by site --data.features level --model.family TwistEncoder""",
}


def write_rows(path):
    random = np.random.default_rng(0)
    dose = random.normal(5, 2, 20)
    columns = {"dose": dose, "site": ["north", "south"] * 10, "level": dose + random.normal(0, 1, 20)}
    frame = pd.DataFrame(columns | {"cured": np.where(dose + random.normal(0, 2, 20) > 5, "yes", "no")})
    frame.round(3).to_csv(path, index=False)


def answers(posterior, rows):
    """What a user would read from a stored posterior."""
    forecasts = posterior.fitted.target.structure.in_time
    predictions = posterior.predict(horizon=2) if forecasts else posterior.predict(rows).head(3)
    return {
        "log_evidence": posterior.evidence().estimate,
        "trusted": posterior.diagnostics().trusted,
        "summary": posterior.summary()[["mean", "sd"]].head(4).to_dict("index"),
        "predictions": predictions.select_dtypes("float").to_dict("list"),
    }


if __name__ == "__main__":
    folder = Path(__file__).resolve().parent / f"version_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    write_rows(folder / "rows.csv")
    expected = {}
    with tempfile.TemporaryDirectory() as place, chdir(place), warnings.catch_warnings(action="ignore"):
        shutil.copy(folder / "rows.csv", place)
        for name, flags in FITS.items():
            assert main([*f"{COMMON} {flags}".split(), "--trainer.default_root_dir", name]) == 0
            config = (
                Path(name, "config.yaml").read_text().replace(str(Path("rows.csv").absolute()), "rows.csv")
            )
            (folder / f"{name}.yaml").write_text(config)
            shutil.copy(name / LAST_CHECKPOINT, folder / f"{name}.ckpt")
            expected[name] = answers(ivi.load(folder / f"{name}.ckpt"), "rows.csv")
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
