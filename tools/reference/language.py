"""The distributions and the functions of the model language."""

from smcrun.model.distributions import COMPOUND, FAMILIES
from smcrun.model.distributions.record import REAL, Family
from smcrun.model.functions import FUNCTIONS
from tools.reference.markup import described, table


def distributions() -> str:
    parts = []
    for heading, group in described("distributions", FAMILIES).items():
        rows = [
            (
                f"`{name}({', '.join(FAMILIES[name].arguments)})`",
                f"{one['about']} {_domains(FAMILIES[name])}<br>In SciPy: `{one['scipy']}`",
            )
            for name, one in group.items()
        ]
        parts += [f"## {heading}\n", table(("Distribution", "Meaning"), rows)]
    return "\n".join(parts)


def _domains(family: Family) -> str:
    names: dict[str, list[str]] = {}
    for name, domain in family.arguments.items():
        if domain != REAL:
            names.setdefault(domain.words, []).append(f"`{name}`")
    return " ".join(f"{' and '.join(some)} must be {words}." for words, some in names.items())


def compound_distributions() -> str:
    return "\n".join(
        f"## {heading}\n\n"
        + table(
            ("Distribution", "Meaning"),
            ((f"`{name}({', '.join(COMPOUND[name])})`", about) for name, about in group.items()),
        )
        for heading, group in described("compound_distributions", COMPOUND).items()
    )


def functions() -> str:
    parts = []
    for heading, group in described("functions", FUNCTIONS).items():
        calls: dict[str, list[str]] = {}
        for name, (arguments, about) in group.items():
            if not FUNCTIONS[name].fewest <= len(arguments.split(",")) <= FUNCTIONS[name].most:
                raise ValueError(f"{name} does not take the arguments {arguments}.")
            calls.setdefault(about, []).append(f"`{name}({arguments})`")
        rows = ((", ".join(some), about) for about, some in calls.items())
        parts += [f"## {heading}\n", table(("Function", "Gives"), rows)]
    return "\n".join(parts)
