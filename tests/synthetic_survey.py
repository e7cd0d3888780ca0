"""Makes the synthetic survey that ships with the scenario `serosurvey`. Run it to print the file."""

from itertools import pairwise

import numpy as np

import kermack as km

TRUE_Q, TESTED, SEED = 0.06, 100, 1
EDGES = [*range(1, 16, 2), 20, 25, 30, 40]


def survey():
    state = km.load_scenario("serosurvey", q=TRUE_Q).model.equilibria().endemic
    random = np.random.default_rng(SEED)
    lines = [f"# Synthetic data, of no real people: drawn from the scenario serosurvey with q = {TRUE_Q}"]
    lines.append("age,positive,tested")
    for lo, hi in pairwise(EDGES):
        positive = np.sum(random.random(TESTED) < state.share("immune", (lo, hi)))
        lines.append(f"{lo}-{hi - 1},{positive},{TESTED}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(survey(), end="")
