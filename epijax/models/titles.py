"""The first line of each description in the catalogue, which can be listed without importing JAX."""

TITLES = {
    "kermack-mckendrick": (
        "The closed SIR model: Kermack and McKendrick (1927), as eq. 1 of Pathak, Maiti and Samanta (2010)."
    ),
    "li-yu-scaled": "The scaled SEIR model with p = 2 and q = 1: Li and Yu (2006), eq. 3.",
    "li-yu-seir": "SEIR with power-law incidence: Li and Yu (2006), eq. 1.",
    "oroh-linear": "SIRS in fractions with a linear infection force, for which Oroh's R0 = beta / (d + gamma) holds.",
    "pathak": "SIRS with incidence that saturates in S and I: Pathak, Maiti and Samanta (2010), eq. 2.",
    "wang-intervention": "An infection force that intervention brings down: Wang (2006), eq. 2.3.",
    "wang-quadratic": "A quadratic infection force with saturation: Wang (2006), eq. 4.2.",
    "wang-saturated": "A saturated infection force I g(I): Wang (2006), eq. 3.2.",
    "wang-sirs": "SIRS with any infection force: Wang (2006), eq. 2.1.",
    "xiao-ruan": "SIRS with nonmonotone incidence: Xiao and Ruan (2007), as eq. 1.3 of Yuan and Li (2009).",
    "yuan-li": "SIRS with ratio-dependent incidence: Yuan and Li (2009), eq. 2.2, with the force of their eq. 1.2.",
}
