"""Yuan and Li (2009). Expected values come from closed forms and from SciPy."""

from typing import Any

import numpy as np

import epijax as ej
from epijax.studies.claims import Figure, Findings, Results, holds, number, statement


def findings(results: Results) -> Findings:
    for figure, r0, value, regime in (
        ("1", "1/2", 0.5, "disease_free"),
        ("2", "1", 1, "disease_free"),
        ("3", "4/3", 4 / 3, "endemic"),
    ):
        yield number(f"Figure {figure}: R0 = k / (d + μ)", r0, results[f"figure-{figure}"].r0, value)
        yield statement(f"Figure {figure}: the regime (Theorem 3.5)", regime, results[f"figure-{figure}"].regime.name)
    endemic = results["figure-3"].equilibria[-1]
    yield holds("Figure 3: I* is that of eq. 2.11", abs(endemic.state["I"] * (np.sqrt(3) + 4 / 3) - 1) < 1e-10)
    yield statement("Theorem 3.4: the endemic equilibrium, in Figure 3", "stable node", endemic.kind, "stable focus")
    yield number("The frequency of that focus", None, endemic.eigenvalues.imag.max(), 0.437476987)
    times = np.geomspace(0.1, 1e8, 200)
    ratio, nonmonotone = (
        ej.simulate(ej.load_model(name), times, params={"k": 1.5}) for name in ("yuan-li", "xiao-ruan")
    )
    yield number(
        "At R0 = 1: I √t for large t, against (b/d) / √(2 k α)", None, float(ratio.I[-1]) * 1e4, 1 / np.sqrt(3), 1e-3
    )
    yield number(
        "The same for Xiao and Ruan's model: I t, against 1/2", None, float(nonmonotone.I[-1]) * 1e8, 0.5, 1e-3
    )

    def decay(ax: Any) -> None:
        ax.loglog(times, ratio.I, color="#0072B2", label="Yuan and Li: like 1/√t")
        ax.loglog(times, nonmonotone.I, color="#D55E00", linestyle="--", label="Xiao and Ruan: like 1/t")
        ax.set(xlabel="t", ylabel="I")
        ax.legend(frameon=False)

    yield Figure(
        "decay", "At R0 = 1 the disease dies out slowly, and far more slowly than in Xiao and Ruan's model.", decay
    )
