"""What figures and tables call each label and each kind of threshold."""

from epijax.results.counting import NOT_COMPUTED_WORD

REGIME_WORDS = {
    "disease_free": "Dies out; no endemic equilibrium",
    "dies_out": "Dies out, although endemic equilibria exist",
    "bistable": "Dies out or settles, depending on the start",
    "bistable_oscillating": "Dies out or oscillates, depending on the start",
    "endemic": "Settles at an endemic level",
    "oscillating": "Oscillates",
    "multistable": "Several persistent states",
}
WORDS = REGIME_WORDS | {
    "extinct": "Dies out",
    "undecided": "Undecided",
    "invalid": "Infeasible or invalid",
    NOT_COMPUTED_WORD: "Not computed yet",
    "other_endemic": "Settles at another endemic level",
    "other_oscillation": "Another oscillation",
}
KIND_WORDS = {
    "transcritical": "Transcritical", "fold": "Fold", "hopf": "Hopf", "homoclinic": "Homoclinic",
    "fold_of_cycles": "Fold of cycles", "period_doubling": "Period doubling", "unidentified": "Unidentified change",
    "pitchfork": "Pitchfork", "torus": "Torus", "heteroclinic": "Heteroclinic", "zero_growth": "Zero growth",
    "bogdanov_takens": "Bogdanov–Takens point", "bautin": "Bautin point", "cusp": "Cusp point",
}  # fmt: skip
