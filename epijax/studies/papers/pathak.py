"""Pathak, Maiti and Samanta (2010). Expected values come from closed forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import epijax as ej
from epijax.studies.claims import Figure, Findings, Results, holds, number, statement


def _printed_r0(p: Mapping[str, Any]) -> Any:
    return p["b"] * (p["k"] - p["alpha"] * (p["d"] + p["mu"])) / (p["d"] * (p["d"] + p["mu"]))


def findings(results: Results) -> Findings:
    first, second = results["example-1"], results["example-2"]
    yield statement("Example 1: the regime", "disease_free", first.regime.name)
    yield number("Example 1: S at the disease-free equilibrium", "1.4104", first.equilibria[0].state["S"], 1.35371179)
    yield number("Example 1: R0 by the paper's own formula", "0.7162", _printed_r0(first.params), 0.7161572052)
    yield number("Example 1: the next-generation R0", "0.7162", first.r0, 0.9453781513)
    yield statement("Example 2: the regime", "endemic", second.regime.name)
    yield number("Example 2: R0 by the paper's own formula", "25.7167", _printed_r0(second.params), 111.6178161)
    yield number("Example 2: the next-generation R0", "25.7167", second.r0, 4.240319865)
    endemic = second.equilibria[-1]
    for name, printed, expected in (
        ("S", "3.1598", 3.159847665),
        ("I", "6.8073", 6.807250221),
        ("R", "0.72226", 0.722557286),
    ):
        yield number(f"Example 2: {name} at the endemic equilibrium", printed, endemic.state[name], expected)
    yield statement("Theorem 4: the endemic equilibrium, in Example 2", "stable node", endemic.kind, "stable focus")
    model = ej.load_model("pathak")
    (crossing,) = ej.thresholds(model, "alpha", (0, 15))
    yield number(
        "The paper's R0 where the next-generation one is 1",
        "1",
        _printed_r0(second.params | {"alpha": crossing.value}),
        1,
    )
    for figure, name in (("3", "β"), ("4", "α")):
        levels = results[f"figure-{figure}"].infection_mean.values
        yield holds(
            f"Figure {figure}: I* falls as {name} grows", (np.diff(levels[levels > 0]) < 0).all() and levels[0] > 0
        )

    def both(ax: Any) -> None:
        alpha = np.linspace(10, 13.52, 100)
        ax.axhline(1, color="#999999", linewidth=0.6)
        ax.plot(alpha, ej.regime_map(model, {"alpha": alpha}).r0, color="#0072B2", label="next-generation R0")
        ax.plot(
            alpha,
            _printed_r0(second.params | {"alpha": alpha}),
            color="#D55E00",
            linestyle="--",
            label="the paper's R0",
        )
        ax.set(xlabel="α", ylabel="R0", ylim=(0, 4))
        ax.legend(frameon=False, loc="upper left")

    yield Figure("r0", "The paper's R0 is not the next-generation number, but the two cross 1 together.", both)
