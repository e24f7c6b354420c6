"""Simulated tables, and a formula for each likelihood."""

import numpy as np
import pandas as pd
from scipy.special import expit

CLASSES = ["low", "middle", "high", "top"]
OUTCOMES = {
    "normal": "pressure",
    "student_t": "wild",
    "bernoulli": "ill",
    "binomial": "p(hits, tries)",
    "poisson": "claims",
    "negative_binomial": "visits",
    "zero_inflated_poisson": "fish",
    "zero_inflated_negative_binomial": "birds",
    "gamma": "cost",
    "categorical": "grade",
    "ordinal": "grade",
}
#: Each is a likelihood, and its group terms.
CASES = {name: (name, "") for name in OUTCOMES} | {
    "correlated slopes": ("normal", " + (1 + age | clinic)"),
    "crossed groups": ("bernoulli", " + (1 | clinic) + (1 | nurse)"),
    "grouped counts": ("poisson", " + (1 | clinic)"),
    "grouped grades": ("ordinal", " + (1 | clinic)"),
}


def formula_of(likelihood, groups=""):
    offset = " + offset(log(years))" * ("poisson" in likelihood)
    return f"{OUTCOMES[likelihood]} ~ age + area{offset}{groups}"


def simulated(rows=300, clinics=12):
    random = np.random.RandomState(0)  # its stream never changes, so the stored references stay valid
    age, area = random.normal(50, 10, rows), random.randint(3, size=rows)
    clinic, nurse = random.randint(clinics, size=rows), random.randint(5, size=rows)
    years, tries = random.uniform(0.5, 3, rows), random.randint(1, 12, rows)
    slope = 0.05 + random.normal(0, 0.015, clinics)[clinic]
    eta = slope * (age - 50) + np.array([0, 0.5, -0.4])[area] + random.normal(0, 0.5, clinics)[clinic]
    kept = random.uniform(size=rows) > 0.3
    return pd.DataFrame(
        {
            "age": age,
            "area": np.array(["city", "farm", "town"])[area],
            "clinic": [f"c{number:02}" for number in clinic],
            "nurse": nurse,
            "years": years,
            "tries": tries,
            "pressure": 120 + 10 * eta + random.normal(0, 8, rows),
            "wild": eta + random.standard_t(3, rows),
            "ill": np.where(random.uniform(size=rows) < expit(eta), "yes", "no"),
            "hits": random.binomial(tries, expit(eta)),
            "claims": random.poisson(years * np.exp(eta)),
            "visits": random.poisson(3 * np.exp(eta) * random.gamma(2, 0.5, rows)),
            "fish": kept * random.poisson(2 * years * np.exp(eta)),
            "birds": kept * random.poisson(8 * np.exp(eta) * random.gamma(4, 0.25, rows)),
            "cost": 200 * np.exp(eta) * random.gamma(3, 1 / 3, rows),
            "grade": np.array(CLASSES)[np.digitize(eta + random.logistic(size=rows), [-1, 0.3, 1.5])],
        }
    )
