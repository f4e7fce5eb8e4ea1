"""The audit of the readers: draws a model, writes it in each notation, reads it back, and compares the right sides.

    python benchmarks/spellings.py [COUNT] [--first SEED]

The spelling and the layout are random, and the right sides are compared at random states, times and parameters. The
text also holds the values and the start, which must come back too. The exit status is 1 if any text is misread.
"""

import argparse
import re
import sys
import warnings
from collections import Counter
from random import Random

import numpy as np
from spelled_formulas import Julia, Latex, Matlab, Plain, Python, R, Xppaut, greek, mathml
from spelled_models import draw

import epijax as ej
from epijax.models.formats.keys import READERS
from epijax.models.model import from_text


def broken(random, text, ending):
    """Over two lines, at a plus or a minus that is in no bracket."""
    depths = np.cumsum([(sign in "([{") - (sign in ")]}") for sign in text])
    cuts = [match.start() for match in re.finditer(" [-+] ", text) if not depths[match.start()]]
    if not cuts or random.random() < 0.6 or re.search(r"\bif\b|\?|cases", text):
        return text
    cut = random.choice(cuts)
    return text[:cut] + ending.format(text[cut + 1]) + text[cut + 2 :]


def pairs(values, form="{} = {}", between=", "):
    return between.join(form.format(*pair) for pair in values.items())


def plain(random, model):
    write = Plain(random, {*model.rates, *model.helpers})
    left = random.choice(["{}'", "d{}/dt", "{}'(t)", "d/dt({})", "d{}(t)/dt"])
    lines = [
        f"{left.format(name)} = {broken(random, write(tree), chr(10) + '  {}')}" for name, tree in model.rates.items()
    ]
    for name, tree in model.helpers.items():
        lines.insert(random.randint(0, len(lines)), f"{write.name(name)} = {write(tree)}")
    lines += [f"{name}(0) = {value}" for name, value in model.start.items()]
    text = random.choice(["\n", "; ", ",\n", "  # a remark\n", "\r\n\r\n"]).join(lines)
    text = text.replace("-", random.choice("-−"))
    return ".toml", f"equations = '''\n{text}\n'''\n[params]\n" + pairs(model.params, between="\n")


def latex(random, model):
    write = Latex(random, {*model.rates, *model.helpers})
    lefts = [r"\frac{{d{0}{1}}}{{dt}}", r"\dot{{{0}}}{1}", "{0}'{1}", r"\dfrac{{\mathrm{{d}}}}{{\mathrm{{d}}t}} {0}{1}"]
    left, environment = random.choice(lefts), random.choice(["align", "align*", "eqnarray", "cases", "each"])
    equals, goes_on = {"eqnarray": ("&=&", r" \\ && {}"), "each": ("=", " {}")}.get(
        environment, ("&=", r" \\ &\quad {}")
    )
    rows = [
        f"{left.format(write.bare(name), write.time)} {equals} {broken(random, write(tree), goes_on)}"
        + random.choice(["", ",", r", \label{eq:1}", r" \quad (2.1)", r" \nonumber"])
        for name, tree in model.rates.items()
    ]
    system = f"\\begin{{{environment}}}\n" + " \\\\\n".join(rows) + f"\n\\end{{{environment}}}"
    system = {"cases": f"\\[{system}\\]", "each": "\n".join(f"$$\n{row}\n$$" for row in rows)}.get(environment, system)
    inline = random.choice(["${}$", r"\({}\)"]).format
    helpers = [inline(f"{write.name(name)} = {write(tree)}") for name, tree in model.helpers.items()]

    def quantity(value):
        forms = [
            f"{value}",
            rf"{value * 100:g}\%",
            rf"{value * 1000:g}\times 10^{{-3}}",
            rf"\frac{{{value * 8:g}}}{{8}}",
        ]
        return random.choice(forms) + random.choice(["", r"\,\mathrm{day}^{-1}", r" \text{ per day}"])

    in_table = random.sample(list(model.params), random.randint(0, len(model.params)))
    values = [
        inline(f"{write.bare(name)} = {quantity(value)}")
        for name, value in model.params.items()
        if name not in in_table
    ]
    values += [inline(f"{write.bare(name)}(0) = {value:g}") for name, value in model.start.items()]
    table = "".join(
        f"{inline(write.bare(name))} & a rate & {inline(quantity(model.params[name]))} \\\\\n" for name in in_table
    )
    return ".tex", (
        f"\\section{{Model}} In 95\\% of towns % $\\dot S = 0$\nwe have\n{system}\n"
        f"where {' and '.join(helpers)} holds.\n"
        f"\\section{{Runs}} We take {', '.join(values)}.\n"
        f"\\begin{{tabular}}{{lll}}\\hline Symbol & Meaning & Value \\\\ \\hline\n{table}\\end{{tabular}}"
    )


def body(random, model, write, assign, ending, rate="d{}"):
    """The helpers in order, and then the rates in any."""
    rates = random.sample(list(model.rates), len(model.rates))
    lines = [*model.helpers.items(), *((rate.format(name), model.rates[name]) for name in rates)]
    return [f"{write.names.get(name, name)} {assign} {broken(random, write(tree), ending)}" for name, tree in lines]


def r(random, model):
    assign, states = random.choice(["<-", "="]), list(model.rates)
    lines = body(random, model, R(random), assign, " {}\n    ")
    returned = random.choice(["list(c({}))", "return(list(c({})))"]).format(", ".join(f"d{name}" for name in states))
    if random.random() < 0.5:
        inside = "  with(as.list(c(y, parms)), {\n    " + "\n    ".join([*lines, returned]) + "\n  })"
    else:
        unpacked = [f"{name} {assign} y[{place}]" for place, name in enumerate(states, 1)]
        unpacked += [
            f"{name} {assign} " + random.choice(['parms["{}"]', 'parms[["{}"]]']).format(name) for name in model.params
        ]
        inside = "  " + random.choice(["\n  ", "; "]).join([*unpacked, *lines, returned])
    return ".r", (
        f"library(deSolve)  # solvers\nmodel {assign} function(t, y, parms) {{\n{inside}\n}}\n"
        f"values {assign} c({pairs(model.params)})\ny0 {assign} c({pairs(model.start)})\n"
        "out <- ode(y = y0, times = seq(0, 100, by = 1), func = model, parms = values)\nplot(out, main = 'a # b')\n"
    )


def odin(random, model):
    write = R(random)
    lines = [f"deriv({name}) <- {write(tree)}" for name, tree in model.rates.items()]
    others = [f"{name} <- {write(tree)}" for name, tree in model.helpers.items()]
    others += [f"{name} <- user({value})" for name, value in model.params.items()]
    for line in (*others, *(f"initial({name}) <- {value}" for name, value in model.start.items())):
        lines.insert(random.randint(0, len(lines)), line)
    return ".r", "\n".join(lines)


def matlab(random, model):
    states, in_struct = list(model.rates), random.random() < 0.5
    places = {name: f"y({place})" for place, name in enumerate(states, 1)}
    names = {name: f"par.{name}" for name in model.params if in_struct} | random.choice([{}, places])
    write, lines = Matlab(random, names), [f"{name} = {place}" for name, place in places.items() if name not in names]
    if random.random() < 0.5:
        lines += body(random, model, write, "=", " ...\n    {}") + [
            f"dy = [{'; '.join(f'd{name}' for name in states)}]"
        ]
    else:
        write.names |= {f"d{name}": f"d{place}" for name, place in places.items()}
        lines += [f"dy = zeros({len(states)},1)", *body(random, model, write, "=", " {} ...\n    ")]
    arguments = "par" if in_struct else ", ".join(model.params)
    return ".m", (
        f"clear; close all % it's a script\n{pairs(model.params, 'par.' * in_struct + '{} = {};', chr(10))}\n"
        f"y0 = [{random.choice([' ', '; ', ', ']).join(map(str, model.start.values()))}];\n"
        f"[t, y] = ode45(@(t, y) model(t, y, {arguments}), [0 100], y0);\nplot(t, y(:,1)', 'r');\n\n"
        f"function dy = model(t, y, {arguments})\n  " + ";\n  ".join(lines) + ";\nend\n"
    )


def julia(random, model):
    states, spell = list(model.rates), random.choice([greek, str])
    names = {name: spell(name) for name in (*model.params, *model.helpers)}
    write = Julia(random, names | {f"d{name}": f"du[{place}]" for place, name in enumerate(states, 1)})
    unpacked = random.choice(["{}, = p", "({},) = p"]).format(", ".join(map(spell, model.params)))
    lines = [f"{', '.join(states)} = u", unpacked, *body(random, model, write, "=", " {}\n        "), "nothing"]
    return ".jl", (
        'using OrdinaryDiffEq\n#= two\nlines =#\n"""The rates."""\nfunction model!(du, u, p, t)\n    '
        + "\n    ".join(lines)
        + f"\nend\nu0 = {list(model.start.values())}\np = {list(model.params.values())}\n"
        "sol = solve(ODEProblem(model!, u0, (0.0, 100.0), p), Tsit5())\n"
    )  # fmt: skip


def python(random, model):
    states, names = ", ".join(model.rates), ", ".join(model.params)
    lines = body(random, model, Python(random), "=", " \\\n        {}", "d{}dt")
    returned = random.choice(["{}", "[{}]", "np.array([{}])"]).format(", ".join(f"d{name}dt" for name in model.rates))
    head, solver = random.choice(
        [("y, t", "odeint(model, y0, np.linspace(0, 100)"), ("t, y", "solve_ivp(model, (0, 100), y0")]
    )
    return ".txt", (
        "import math\nimport numpy as np\nfrom scipy.integrate import odeint, solve_ivp\n\n"
        f'def model({head}, {names}):\n    """The rates: dS = 0."""\n    {states} = y\n    ' + "\n    ".join(lines)
        + f"\n    return {returned}\n\n{pairs(model.params, between=chr(10))}\ny0 = {list(model.start.values())}\n"
        f"out = {solver}, args=({names},))\n"
    )  # fmt: skip


def xppaut(random, model):
    write, left = Xppaut(random), random.choice(["{}'", "d{}/dt"])
    lines = [f"{name}={write(tree)}" for name, tree in model.helpers.items()]
    lines += [f"{left.format(name)}={write(tree)}" for name, tree in model.rates.items()]
    values = f"{random.choice(['par', 'p', 'param'])} {pairs(model.params, '{}={}', random.choice([',', ' ', ', ']))}"
    start = random.choice([f"init {pairs(model.start, '{}={}')}", pairs(model.start, "{}(0)={}", "\n")])
    return ".ode", "\n".join(["# a model", values, start, *lines, "@ total=100", "done"])


def sbml(random, model):
    def rule(kind, name, tree):
        math = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{mathml(tree)}</math>'
        return f'<{kind} variable="{name}">{math}</{kind}>'

    values = model.params | model.start | dict.fromkeys(model.helpers, 0)
    parameters = (
        f'<parameter id="{name}" value="{value}" constant="{str(name in model.params).lower()}"/>'
        for name, value in values.items()
    )
    rules = [rule("assignmentRule", *pair) for pair in model.helpers.items()]
    rules = random.sample(rules, len(rules)) + [rule("rateRule", *pair) for pair in model.rates.items()]
    return ".xml", (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">'
        f"<listOfParameters>{''.join(parameters)}</listOfParameters><listOfRules>{''.join(rules)}</listOfRules></model></sbml>"
    )


NOTATIONS = [plain, latex, r, matlab, julia, python, latex, odin, xppaut, sbml]


def audit(seed):
    """The notation, the verdict, and the text with what went wrong."""
    random, notation = Random(seed), NOTATIONS[seed % len(NOTATIONS)]
    ending, text = notation(random, drawn := draw(random))
    try:
        with warnings.catch_warnings(action="ignore"):
            keys = READERS[ending](text)
            model = from_text(keys.pop("equations"), **keys | {"infected": [first_state(text, drawn)]})
    except ej.EpijaxError as error:
        return notation.__name__, "refused", f"{text}\n{error}"
    return notation.__name__, "misread" if (fault := difference(random, drawn, model)) else "right", f"{text}\n{fault}"


def first_state(text, drawn):
    return "x_1" if "y(1)" in text and " = y(1);" not in text else next(iter(drawn.rates))


def difference(random, drawn, model):
    """States are compared by their places, since code need not name them."""
    given = {name.lower(): value for name, value in model.params.items()}
    defaults = [given.get(name.lower(), np.nan) for name in drawn.params] + list(model.start.values())
    expected = [*drawn.params.values(), *drawn.start.values()]
    if (
        len(given) != len(drawn.params)
        or len(defaults) != len(expected)
        or not np.allclose(defaults, expected, 1e-12, 0)
    ):
        return f"The values are {dict(model.params)} and {dict(model.start)}."
    for t in (random.uniform(0, 5), random.uniform(5, 10), random.uniform(0, 10)):
        states, params = ({name: random.uniform(0.3, 1.7) for name in names} for names in (drawn.rates, drawn.params))
        by_lower = {name.lower(): np.float64(value) for name, value in params.items()}
        found = model.rhs(
            np.float64(t), np.array(list(states.values())), {name: by_lower[name.lower()] for name in model.params}
        )
        if not np.allclose(found, slopes := drawn.slopes(t, states, params), rtol=1e-9, atol=1e-9):
            return f"The slopes are {found}, and not {slopes}."
    return ""


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", nargs="?", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    arguments, counts = parser.parse_args(), Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        notation, verdict, story = audit(seed)
        counts[notation, verdict] += 1
        if verdict != "right" and counts[notation, verdict] <= 3:
            print(f"--- seed {seed}, {notation}: {verdict}\n{story}\n", flush=True)
    print("| notation | right | refused | misread |\n|---|---|---|---|")
    for notation in dict.fromkeys(notation.__name__ for notation in NOTATIONS):
        print(f"| {notation} | {' | '.join(str(counts[notation, word]) for word in ('right', 'refused', 'misread'))} |")
    sys.exit(any(verdict == "misread" for _, verdict in counts))


if __name__ == "__main__":
    main()
