"""Discrete against continuous final sizes: Tables 2, 4, 8, 10 and 11 of the thesis."""

import sys
from pathlib import Path

import numpy as np
import problems

sys.path.append(str(Path(__file__).parents[1]))
from common import allow_coarse_steps, beside, options, panels, save, show

chosen = options(__doc__)
allow_coarse_steps()
print("Published values are in brackets.")
figure, axes = panels(1, 3, width=3.9)

model = problems.thesis_2_24()
published = {0.1: 23211, 0.01: 18852, 0.001: 18435, None: 18389}
rows = [
    (str(h or "exact"), beside(model.final_size(h, "nsfd").susceptible, x, ".0f"), model.reproduction_number(h, "nsfd"))
    for h, x in published.items()
]
show("Table 2: NSFD on (2.24). The text gives R0(0.001) as 1.29", ["h", "final S", "R0(h)"], rows)
model.simulate(8, 0.01, "nsfd").plot(axes[0]).set_title("NSFD on (2.24), h = 0.01")

model = problems.thesis_3_19()
published = {  # the relative errors of R0 and of the final size, by order
    0.1: [(8.33e-4, 2.10e-3), (7.89e-5, 1.99e-4), (7.13e-6, 1.80e-5)],
    0.01: [(8.33e-6, 2.10e-5), (8.29e-8, 2.09e-7), (7.83e-10, 1.98e-9)],
    0.001: [(8.33e-8, 2.10e-7), (8.33e-11, 2.10e-10), (7.91e-14, 2.58e-13)],
}
exact, rows = model.final_size().susceptible, []
for order in (2, 3, 4):
    for h, pairs in published.items():
        ours = (
            abs(model.reproduction_number(h, order=order) / 2 - 1),
            abs(model.final_size(h, order=order).susceptible / exact - 1),
        )
        rows.append((order, h, *map(beside, ours, pairs[order - 2])))
show("Table 4: Gregory on (3.19), relative errors", ["order", "h", "R0(h)", "final S"], rows)
model.simulate(30, 0.1).plot(axes[1]).set_title("Order 4 on (3.19), h = 0.1")

model = problems.thesis_5_24()
published = {1: [6.24e-3, 2.72e-3, 1.70e-3], 0.1: [6.57e-5, 6.83e-6, 1.10e-6], 0.01: [6.57e-7, 7.46e-9, 1.25e-10]}
exact, start, rows = model.final_size().susceptible, model.population - model.infected, []
for h, values in published.items():
    ours = [np.linalg.norm((model.final_size(h, order=p).susceptible - exact) / start) for p in (2, 3, 4)]
    rows.append((h, *map(beside, ours, values)))
show(
    "Table 8: Gregory on (5.24). Its order-4 rows are printed one step too low",
    ["h", "order 2", "order 3", "order 4"],
    rows,
)
model.simulate(30, 0.1).plot(axes[2]).set_title("Order 4 on (5.24), h = 0.1")

tables = {
    "Table 10: NSFD on (6.25)": (
        problems.thesis_6_25(),
        [(4.836, 5.238), (4.953, 4.257), (4.850, 3.294), (4.716, 2.652), (4.618, 2.290)],
    ),
    "Table 11: NSFD on (6.27)": (
        problems.thesis_6_27(),
        [(2.891, 0.140), (5.279, 0.299), (7.194, 0.458), (8.403, 0.574), (9.082, 0.644)],
    ),
}
for title, (model, published) in tables.items():
    rows = [
        (
            f"1/{2**k}",
            *(
                beside(x, y, ".3f")
                for x, y in zip(model.simulate(100, 2.0**-k, "nsfd").susceptible[-1], pair, strict=True)
            ),
        )
        for k, pair in enumerate(published, start=1)
    ]
    show(
        f"{title}, at t = 100. Only the limit agrees",
        ["h", "S1", "S2"],
        [*rows, ("exact", *model.final_size().susceptible)],
        ".3f",
    )
save(figure, chosen)
