"""Li and Yu (2006). Expected values come from exact algebra, from shooting and from AUTO-07p."""

import numpy as np

import epijax as ej
from epijax.studies.claims import Findings, Results, holds, number, statement


def findings(results: Results) -> Findings:
    first, third = results["remark-1"][0], results["thresholds-unstable-cycle"][0]
    window = {"alpha": (0.2, 0.3), "a": (24, 34)}
    (second,) = ej.bifurcation_curves(ej.load_model("li-yu-scaled"), window, lines=1).special_points
    yield number("Remark 1: the fold in a, at α = β = 1", "16", first.value, 16)
    yield holds(
        "The fold is at a = 4 (α + β)² / (α β²), here for α = 0.2",
        abs(third.value / (4 * 0.95**2 / (0.2 * 0.75**2)) - 1) < 1e-10,
    )
    yield statement(
        "Case (i): the signs of the eigenvalues on the fold", "0, -, -", _signs(first.details["eigenvalues"])
    )
    yield statement(
        "Case (ii): the signs of the eigenvalues on the fold", "0, 0, -", _signs(second.details["eigenvalues"])
    )
    yield statement(
        "Case (iii): the signs of the eigenvalues on the fold", "+, 0, -", _signs(third.details["eigenvalues"])
    )
    yield number(
        "Remark 1: the third eigenvalue (the sign may be a misprint)", "4", first.details["eigenvalues"][-1].real, -4
    )
    # The paper scales its eigenvectors so that their I components are 1 and 3.
    reduced = first.details["quadratic_coefficient"] / first.details["eigenvector"]["I"]
    yield number("Remark 1: the coefficient of u² on the centre manifold", "-2", reduced, -2)
    yield number("Remark 2: α at the Bogdanov–Takens point", "1/4", second.params["alpha"], 1 / 4)
    yield number("Remark 2: a at the Bogdanov–Takens point", "256/9", second.params["a"], 256 / 9)
    scale = 3 / second.details["eigenvector"]["I"]
    yield number("Remark 2: the normal-form coefficient of x²", "-16/5", scale * second.details["a"], -3.2)
    yield number("Remark 2: the normal-form coefficient of x y", "-256/25", scale * second.details["b"], -10.24)
    (unstable,), (stable,) = results["unstable-cycle"].cycles, results["stable-cycle"].cycles
    yield holds("Theorem 2: every periodic orbit is stable", unstable.stable, expected=False)
    yield number("The counterexample's period", None, unstable.period, 34.82401513)
    yield number("The counterexample's largest multiplier", None, unstable.multipliers[0].real, 1.546069643)
    yield holds(
        "The premise β < a I² of its proof, somewhere on that cycle",
        34 * unstable.maximum["I"] ** 2 > 0.75,
        expected=False,
    )
    yield number("The period of the stable cycle at α = 0.05, a = 255", None, stable.period, 18.66912725)
    expected = {"fold": 91.02222222, "fold_of_cycles": 246.6855982, "homoclinic": 249.5955516, "hopf": 264.4506225}
    found = {item.kind: item.value for item in results["thresholds-stable-cycle"]}
    for kind, value in expected.items():
        yield number(f"{kind.replace('_', ' ').capitalize()} in a, at α = 0.05", None, found[kind], value)


def _signs(eigenvalues: np.ndarray) -> str:
    return ", ".join("0" if abs(value) < 1e-5 else "+" if value.real > 0 else "-" for value in eigenvalues)
