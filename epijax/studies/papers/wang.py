"""Wang (2006). Expected values come from closed forms, and from shooting in 128-bit arithmetic."""

from typing import Any

import numpy as np

import epijax as ej
from epijax.studies.claims import Figure, Findings, Results, holds, number, statement

_THRESHOLDS = {
    ("thresholds-gamma", "homoclinic"): ("1.111", 1.1110590834),
    ("thresholds-gamma", "hopf"): ("1.14", 1.1437865413),
    ("thresholds-gamma", "fold"): ("1.25", 1.2503079835),
    ("thresholds-C", "fold"): ("10.065", 10.0649203184),
    ("thresholds-C", "fold_of_cycles"): ("12.39579", 12.3957898242),
    ("thresholds-C", "hopf"): ("12.421", 12.4218629068),
    ("thresholds-C", "homoclinic"): ("12.4297", 12.4297775369),
}


def findings(results: Results) -> Findings:
    found = {(task, item.kind): item for task in ("thresholds-gamma", "thresholds-C") for item in results[task]}
    yield holds("These seven are all the thresholds of the two sets", found.keys() == _THRESHOLDS.keys())
    for key, (printed, expected) in _THRESHOLDS.items():
        words = key[1].replace("_", " ").capitalize()
        yield number(f"{words} in {'γ' if 'gamma' in key[0] else 'C'}", printed, found[key].value, expected, 1e-9)
    yield number("R0 of eq. 4.2", "0", results["figure-4"].r0, 0)
    for figure, printed in (
        ("3", "bistable"),
        ("4", "bistable, unstable cycle"),
        ("5", "dies_out"),
        ("6", "bistable_oscillating, unstable cycle, stable cycle"),
    ):
        analysis = results[f"figure-{figure}"]
        cycles = [f"{'stable' if cycle.stable else 'unstable'} cycle" for cycle in analysis.cycles]
        yield statement(
            f"The portrait of Figure {figure}, outer cycle first", printed, ", ".join([analysis.regime.name, *cycles])
        )
    yield holds(
        "Eradication comes before the endemic equilibria vanish",
        all(
            results[task].eradication is not results[task].endemic_limit
            for task in ("thresholds-gamma", "thresholds-C")
        ),
    )
    yield holds(
        "Remark 1: intervention lowers the endemic level", (np.diff(results["remark-1"].infection_mean) < 0).all()
    )
    conditions = theorem_3_1()
    yield holds(
        f"Theorem 3.1: eq. 3.5 decides stability, on {len(conditions)} random points",
        all(left < right if stable else left > right for left, right, stable in conditions)
        and len({stable for *_, stable in conditions}) == 2,
    )
    traces = [equilibrium.eigenvalues.sum().real for equilibrium in results["figure-3"].equilibria[1:]]
    signs = ", ".join("positive" if trace > 0 else "negative" for trace in traces)
    yield statement(
        "After Theorem 3.1: the trace at E1 and at E2, here at γ = 0.8",
        "negative, positive",
        signs,
        "positive, negative",
    )
    folds = ej.threshold_map(
        found["thresholds-gamma", "fold"], {"p": np.linspace(0, 0.5, 41), "q": np.linspace(0.01, 0.5, 41)}
    )
    gamma, (rate, size, d) = folds.threshold, (0.5, 8, 0.4)
    bound = folds.p + 2 * np.sqrt(folds.q + rate / d)
    yield holds(
        "Inequality 4.7 is an equality on the computed fold, over (p, q)",
        np.allclose(rate * size / (d + gamma), bound, rtol=1e-9, atol=0),
    )
    slopes = found["thresholds-gamma", "fold"].sensitivity()
    yield holds(
        "Larger p and q make endemic equilibria rarer, and larger C commoner",
        slopes["p"] < 0 and slopes["q"] < 0 < slopes["C"],
    )
    yield number(
        "Derivative of the eradication threshold γ in C",
        None,
        found["thresholds-gamma", "hopf"].sensitivity()["C"],
        0.1606328156,
    )
    yield number(
        "Derivative of the eradication threshold C in q",
        None,
        found["thresholds-C", "fold_of_cycles"].sensitivity()["q"],
        -5.129704216,
    )
    single = ej.analyze(ej.load_model("wang-quadratic"), params=results["figure-6"].params | {"gamma": 6, "C": 19.6})
    yield number(
        "The period of a lone stable cycle, at γ = 6 and C = 19.6", None, single.cycles[0].period, 1.2383465964
    )
    yield Figure("figure-1", "Figure 1: a saturated infection force, and one that intervention brings down.", _forces)
    yield Figure(
        "figure-2", "Figure 2: the trace of the Jacobian at the upper endemic equilibrium changes sign.", _trace
    )
    yield Figure(
        "fold-over-p-q",
        "The fold in γ over (p, q), which is where inequality 4.7 turns.",
        lambda ax: ej.plot(folds, ax),
    )


def theorem_3_1(sign: int = 1) -> list[tuple[float, float, bool]]:
    """For points with R0 > 1: the two sides of eq. 3.5, and whether the eigenvalues say stable.

    `sign` is that of the term C d.
    """
    model, random, sides = ej.load_model("wang-saturated"), np.random.default_rng(0), []
    for _ in range(60):
        p, q, d, nu, gamma, size, r0 = random.uniform(
            (0.02, 0.01, 0.05, 0, 0.5, 10, 1.01), (0.1, 0.05, 0.4, 0.05, 5, 30, 1.5)
        )
        a = random.uniform(0.05, 0.5)
        rate = r0 * (d + gamma) / (a * size)
        params = {"p": p, "q": q, "d": d, "nu": nu, "gamma": gamma, "C": size, "a": a, "lambda": rate}
        endemic = ej.analyze(model, params=params).equilibria[-1]
        I, R = endemic.state.values()
        below = 1 + p * I + q * I**2
        slope = rate * (below - (a + I) * (p + 2 * q * I)) / below**2
        sides.append((slope, (size * nu - I * nu + sign * size * d) / (I * (size - I - R) ** 2), endemic.stable))
    return sides


def _forces(ax: Any) -> None:
    I = np.linspace(0, 20, 400)
    ax.plot(
        I,
        ej.incidence.quadratic(1, I, 0.5, 0.1, 0.1),
        color="#0072B2",
        label="saturated: 0.5 I² / (1 + 0.1 I + 0.1 I²)",
    )
    ax.plot(
        I,
        ej.incidence.nonmonotone(1, I, 2, 0.1),
        color="#D55E00",
        linestyle="--",
        label="intervention: 2 I / (1 + 0.1 I²)",
    )
    ax.set(xlabel="I", ylabel="infection force", xlim=(0, 20), ylim=(0, 5))
    ax.legend(frameon=False, loc="lower center")


def _trace(ax: Any) -> None:
    model, gammas = ej.load_model("wang-quadratic"), np.linspace(0.6, 1.25, 131)
    traces = [ej.analyze(model, params={"gamma": gamma}).equilibria[-1].eigenvalues.sum().real for gamma in gammas]
    ax.axhline(0, color="#999999", linewidth=0.6)
    ax.plot(gammas, traces, color="#0072B2")
    ax.set(xlabel="γ", ylabel="trace at E2")
