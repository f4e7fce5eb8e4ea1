"""Writes a tree in each notation, with whatever spelling that notation allows and the dice choose."""

import unicodedata

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_GREEK = {"beta", "mu", "alpha", "sigma", "rho", "delta", "theta", "pi"}


def greek(name):
    stem, bar, below = name.partition("_")
    return unicodedata.lookup(f"GREEK SMALL LETTER {stem.upper()}") + bar + below if stem in _GREEK else name


class Code:
    """What the languages share. `names` has those that are written otherwise, such as x(1)."""

    times, over, power, pi, functions = ["*"], ["/"], ["^"], "pi", {}
    signed_exponent = True  # whether x^-1 needs no bracket

    def __init__(self, random, names=()):
        self.random, self.names, self.space = random, dict(names), random.choice(["", " "])

    def __call__(self, tree, least=_SUM):
        text, level = self.written(tree)
        return self.bracket(text) if level < least or (level < _ATOM and self.random.random() < 0.04) else text

    def bracket(self, text):
        return f"({text})"

    def name(self, name):
        return self.pi if name == "pi" else self.names.get(name, name)

    def number(self, number):
        short = repr(number).removeprefix("0") if number < 1 else f"{number}.0" if number == int(number) else number
        return str(self.random.choice([number, number, short, f"{number:.3e}"]))

    def written(self, tree):
        if not isinstance(tree, tuple):
            return self.name(tree) if isinstance(tree, str) else self.number(tree), _ATOM
        kind, *parts = tree
        if kind in "+-":
            return f"{self(parts[0])} {kind} {self(parts[1], _PRODUCT)}", _SUM
        if kind == "neg":
            return f"-{self(parts[0], _PRODUCT)}", _SUM
        special = {"*": self.product, "/": self.quotient, "^": self.raised, "if": self.choice}
        return special[kind](*parts) if kind in special else (self.call(kind, parts), _ATOM)

    def product(self, left, right):
        sign = self.space + self.random.choice(self.times) + self.space
        return self(left, _PRODUCT) + " " * (sign[0] == ".") + sign + self(right, _POWER), _PRODUCT

    def quotient(self, left, right):
        return f"{self(left, _PRODUCT)} {self.random.choice(self.over)}{self.space}{self(right, _POWER)}", _PRODUCT

    def raised(self, base, exponent):
        is_bare = exponent == ("neg", 1) and self.signed_exponent and self.random.random() < 0.5
        sign = self.random.choice(self.power)
        return self(base, _ATOM) + " " * (sign[0] == ".") + sign + ("-1" if is_bare else self(exponent, _ATOM)), _POWER

    def call(self, name, parts):
        return f"{self.random.choice(self.functions.get(name, [name]))}({', '.join(map(self, parts))})"

    def choice(self, left, right, then, otherwise):
        return f"ifelse({self(left)} < {self(right)}, {self(then)}, {self(otherwise)})", _ATOM


class R(Code):
    power, functions = ["^", "**"], {"min": ["min", "pmin"], "max": ["max", "pmax"]}

    def choice(self, left, right, then, otherwise):
        if self.random.random() < 0.5:
            return super().choice(left, right, then, otherwise)
        return f"if ({self(left)} < {self(right)}) {self(then)} else {self(otherwise)}", _SUM


class Matlab(Code):
    times, over, power = ["*", ".*"], ["/", "./"], ["^", ".^"]

    def choice(self, left, right, then, otherwise):
        return (
            f"({self(left)} < {self(right)})*({self(then)}) + ({self(left)} >= {self(right)})*({self(otherwise)})",
            _SUM,
        )


class Julia(Code):
    times, over = ["*", "*", ".*"], ["/", "./"]

    def name(self, name):
        return self.random.choice(["pi", "π"]) if name == "pi" else super().name(name)

    def product(self, left, right):
        if isinstance(left, int) and isinstance(right, str) and right[0] not in "eEf":
            return f"{left}{self(right)}", _PRODUCT
        return super().product(left, right)

    def choice(self, left, right, then, otherwise):
        return f"{self(left)} < {self(right)} ? {self(then)} : {self(otherwise)}", _SUM


class Python(Code):
    power, pi = ["**"], "np.pi"
    functions = {name: [f"np.{name}", f"math.{name}"] for name in ("exp", "sqrt", "cos", "sin")}
    functions |= {"min": ["min", "np.minimum"], "max": ["max", "np.maximum"]}

    def choice(self, left, right, then, otherwise):
        if self.random.random() < 0.5:
            return f"np.where({self(left)} < {self(right)}, {self(then)}, {self(otherwise)})", _ATOM
        return f"{self(then)} if {self(left)} < {self(right)} else {self(otherwise)}", _SUM


class Xppaut(Code):
    power, signed_exponent = ["^", "**"], False

    def name(self, name):
        return self.random.choice([str.upper, str.lower, str])(name)

    def choice(self, left, right, then, otherwise):
        return f"if({self(left)}<{self(right)})then({self(then)})else({self(otherwise)})", _ATOM


class Plain(Code):
    """`timed` are the states and helpers, which may be written with (t)."""

    times, power = ["*", "*", "·", "×"], ["^", "**"]

    def __init__(self, random, timed):
        super().__init__(random)
        self.timed, self.with_time, self.in_greek = timed, random.random() < 0.4, random.random() < 0.5

    def bracket(self, text):
        return self.random.choice(["({})", "({})", "[{}]"]).format(text)

    def bare(self, name):
        return greek(name) if self.in_greek else name

    def name(self, name):
        return self.bare(name) + "(t)" * (self.with_time and name in self.timed)

    def needs_sign(self, left, right):
        """Where a reader could take the product for something else."""
        first = right
        while isinstance(first, tuple) and first[0] in "^+-*/":
            first = first[1]
        is_quotient = isinstance(left, tuple) and left[0] == "/"
        return is_quotient or not isinstance(first, str) or first == "t"

    def product(self, left, right):
        if self.needs_sign(left, right) or self.random.random() < 0.5:
            return super().product(left, right)
        return f"{self(left, _PRODUCT)} {self(right, _POWER)}", _PRODUCT

    def raised(self, base, exponent):
        if isinstance(base, str) and base in self.timed and self.with_time and exponent in (2, 3):
            return self.bare(base) + self.random.choice([f"^{exponent}", "²³"[exponent - 2]]) + "(t)", _POWER
        return f"{self(base, _ATOM)}{self.random.choice(self.power)}({self(exponent)})", _POWER


class Latex(Plain):
    times = [r"\cdot ", r"\times "]

    def __init__(self, random, timed):
        super().__init__(random, timed)
        self.time = random.choice(["(t)", r"\left(t\right)", " (t)"]) * self.with_time

    def bracket(self, text):
        pairs = ("(", ")"), (r"\left(", r"\right)"), ("[", "]"), (r"\big(", r"\big)"), (r"\left\{", r"\right\}")
        return text.join(self.random.choice(pairs))

    def number(self, number):
        return r"2\times 10^{-3}" if number == 0.002 and self.random.random() < 0.5 else str(number)

    def written(self, tree):
        text, level = super().written(tree)
        return text, _PRODUCT if tree == 0.002 else level

    def bare(self, name, above=""):
        stem, _, below = name.partition("_")
        below = below and self.random.choice(["_{}", "_{{{}}}", r"_{{\mathrm{{{}}}}}"]).format(below)
        scripts = below + above if self.random.random() < 0.5 else above + below
        return ("\\" * (stem in _GREEK)) + stem + (scripts or " " * (stem in _GREEK))

    def name(self, name):
        return self.bare(name) + self.time * (name in self.timed)

    def product(self, left, right):
        is_inline = isinstance(left, tuple) and left[0] == "/"
        if is_inline or self.needs_sign(left, right) or self.random.random() < 0.15:
            return Code.product(self, left, right)
        return self(left, _PRODUCT) + self.random.choice(["", " ", r"\,"]) + self(right, _POWER), _PRODUCT

    def quotient(self, left, right):
        if self.random.random() < 0.25:
            return super().quotient(left, right)
        form = self.random.choice([r"\frac{{{}}}{{{}}}", r"\dfrac{{{}}}{{{}}}", r"{{{} \over {}}}"])
        return form.format(self(left), self(right)), _PRODUCT

    def raised(self, base, exponent):
        above = f"^{exponent}" if exponent in (2, 3) and self.random.random() < 0.5 else f"^{{{self(exponent)}}}"
        if isinstance(base, str) and self.random.random() < 0.7:
            return self.bare(base, above) + self.time * (base in self.timed), _POWER
        return self(base, _ATOM) + above, _POWER

    def call(self, name, parts):
        inside = ", ".join(map(self, parts))
        if name == "sqrt" or (name == "exp" and self.random.random() < 0.5):
            return rf"\sqrt{{{inside}}}" if name == "sqrt" else self.bracket(f"e^{{{inside}}}")
        return f"\\{name}{self.bracket(inside)}"

    def choice(self, left, right, then, otherwise):
        rest = self.random.choice([r"\text{otherwise}", rf"{self(left)} \geq {self(right)}"])
        first = self.random.choice([r", & \text{if } ", " & "]) + f"{self(left)} < {self(right)}"
        return rf"\begin{{cases}} {self(then)}{first}, \\ {self(otherwise)} & {rest} \end{{cases}}", _SUM


def mathml(tree):
    if not isinstance(tree, tuple):
        time = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
        return {"t": time, "pi": "<pi/>"}.get(tree, f"<ci>{tree}</ci>" if isinstance(tree, str) else f"<cn>{tree}</cn>")
    kind, parts = tree[0], list(map(mathml, tree[1:]))
    if kind == "if":
        piece = f"<piece>{parts[2]}<apply><lt/>{parts[0]}{parts[1]}</apply></piece>"
        return f"<piecewise>{piece}<otherwise>{parts[3]}</otherwise></piecewise>"
    tags = {"+": "plus", "-": "minus", "neg": "minus", "*": "times", "/": "divide", "^": "power", "sqrt": "root"}
    return f"<apply><{tags.get(kind, kind)}/>{''.join(parts)}</apply>"
