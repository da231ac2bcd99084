"""Writes smcrun/model/native/coefficients.py. It needs mpmath: `pip install mpmath`.

Each function is interpolated at Chebyshev points in 60 digits, cut where the terms no longer
reach a float's last place, and turned into powers of a variable that runs from -1 to 1.
"""

import textwrap
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mpmath as mp

TARGET = Path(__file__).parent.parent / "smcrun" / "model" / "native" / "coefficients.py"
POINTS = 48
LAST_PLACE = 4e-17
ERFCX_CENTRE, J_FAR, I_FAR = 4, 8, 12


def fitted(function: Callable[[Any], Any], low: float, high: float) -> list[float]:
    angles = [mp.pi * (k + 0.5) / POINTS for k in range(POINTS)]
    values = [function(low + (mp.mpf(high) - low) * (1 + mp.cos(one)) / 2) for one in angles]
    series = [
        mp.fdot(values, [mp.cos(n * one) for one in angles]) * (2 if n else 1) / POINTS
        for n in range(POINTS)
    ]
    while abs(series[-1]) < LAST_PLACE * max(map(abs, values)):
        series.pop()
    powers = [mp.mpf(0)] * len(series)
    before, now = [0, 1], [1]
    for weight in series:
        for k, whole in enumerate(now):
            powers[k] += weight * whole
        doubled = [0, *(2 * whole for whole in now)]
        before, now = now, [a - b for a, b in zip(doubled, [*before, 0, 0], strict=False)]
    return [float(one) for one in powers]


def erfcx(share: Any) -> Any:
    x = ERFCX_CENTRE / share - ERFCX_CENTRE
    return mp.erfc(x) * mp.exp(x * x) / share


def near_j(order: int, square: Any) -> Any:
    x = mp.sqrt(square)
    return (mp.besselj(order, x) / (x / 2) ** order - 1) / square


def far_j(order: int, is_second: bool, share: Any) -> Any:
    x = J_FAR / mp.sqrt(share)
    phase = x - (2 * order + 1) * mp.pi / 4
    both = mp.hankel1(order, x) * mp.expj(-phase) * mp.sqrt(mp.pi * x / 2)
    return both.imag * x if is_second else both.real


def far_i(order: int, share: Any) -> Any:
    x = I_FAR / share
    return mp.besseli(order, x) * mp.exp(-x) * mp.sqrt(x)


# The name, what is fitted, in which variable, and that variable's range.
FITS = [
    ("LGAMMA", "lgamma(2 + t) / t, in t", lambda t: mp.loggamma(2 + t) / t, -0.5, 0.5),
    ("ERF", "erf(x) / x, in x²", lambda s: mp.erf(mp.sqrt(s)) / mp.sqrt(s), 0, 1),
    ("ERFCX", "erfc(x) exp(x²) / s, in s = ERFCX_CENTRE / (x + ERFCX_CENTRE)", erfcx, 0, 1),
    (
        "ARCTAN",
        "(arctan(x) / x - 1) / x², in x²",
        lambda s: (mp.atan(mp.sqrt(s)) / mp.sqrt(s) - 1) / s,
        *(0, 0.1875),
    ),
]
for n in (0, 1):
    FITS += [
        (f"J{n}", f"(J{n}(x) / (x/2)**{n} - 1) / x², in x²", partial(near_j, n), 0, J_FAR**2),
        (f"P{n}", f"Hankel's P{n}(x), in (J_FAR / x)²", partial(far_j, n, False), 0, 1),
        (f"Q{n}", f"Hankel's Q{n}(x) times x, in (J_FAR / x)²", partial(far_j, n, True), 0, 1),
        (f"I{n}", f"I{n}(x) exp(-x) sqrt(x), in I_FAR / x", partial(far_i, n), 0, 1),
    ]


def main() -> None:
    mp.mp.dps = 60
    lines = [
        '"""Polynomials that tools/fit_coefficients.py fitted and wrote here.\n',
        "Each is the range of its variable, and the powers of that range mapped onto -1 to 1.",
        '"""\n',
        f"ERFCX_CENTRE, J_FAR, I_FAR = {ERFCX_CENTRE:.1f}, {J_FAR:.1f}, {I_FAR:.1f}\n",
        "# fmt: off",
    ]
    for name, meaning, function, low, high in FITS:
        numbers = ", ".join(map(repr, fitted(function, low, high))) + ","
        lines += [f"# {meaning}", f"{name} = {float(low)}, {float(high)}, ("]
        lines += [
            *textwrap.wrap(numbers, 100, initial_indent="    ", subsequent_indent="    "),
            ")",
        ]
    TARGET.write_text("\n".join([*lines, "# fmt: on\n"]), encoding="utf-8")


if __name__ == "__main__":
    main()
