"""The coefficients of the methods."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Pair:
    """An explicit Runge-Kutta method, from its second stage on. The last stage is the result, and
    begins the next step.

    `error` weighs the stages to estimate the error, and `rough_error` for a second estimate of
    lower order. The squared error goes as the step to a power whose inverse is about the sum of
    2**-x over the `shifts`.
    """

    times: Sequence[float]
    weights: Sequence[Sequence[float]]
    error: Sequence[float]
    rough_error: Sequence[float]
    shifts: tuple[int, ...]


FIFTH_ORDER_SHIFTS = (4, 5)
# Of order 5 (Tsitouras 2011).
TSITOURAS = Pair(
    times=(0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0),
    weights=(
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (
            *(5.86145544294642, -12.92096931784711, 8.159367898576159),
            *(-0.071584973281401, -0.028269050394068383),
        ),
        (
            *(0.09646076681806523, 0.01, 0.4798896504144996),
            *(1.379008574103742, -3.290069515436081, 2.324710524099774),
        ),
    ),
    error=(
        *(-0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995),
        *(-0.1447110071732629, 0.5823571654525552, -0.45808210592918697, 1 / 66),
    ),
    rough_error=(),
    shifts=FIFTH_ORDER_SHIFTS,
)


def dormand_prince() -> Pair:
    """Of order 8 (Hairer, Nørsett and Wanner 1993, II.10), which pays at tight tolerances."""
    from scipy.integrate import DOP853

    weights = [row[:at].tolist() for at, row in enumerate(DOP853.A) if at] + [DOP853.B.tolist()]
    return Pair(
        [*DOP853.C[1:].tolist(), 1.0], weights, DOP853.E5.tolist(), DOP853.E3.tolist(), (4,)
    )


# The Rosenbrock method Rodas5P, of order 5 (Steinebach 2023), in the form of Hairer and Wanner
# (1996, IV.7). The result is the last stage's point plus its increment, which is the error.
GAMMA = 0.21193756319429014
STIFF_TIMES = (
    *(0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716),
    *(0.4288403609558664, 1.0, 1.0, 1.0),
)
STIFF_DRIFTS = (
    *(GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734),
    *(2.325825639765069, 0.0, 0.0, 0.0),
)
_SIXTH = (
    *(-7.502846399306121, 2.561846144803919, -11.627539656261098),
    *(-0.18268767659942256, 0.030198172008377946),
)
STIFF_WEIGHTS = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
)
STIFF_COUPLINGS = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (
        *(24.854864614690072, -3.0009227002832186, 47.4931110020768),
        *(5.5814197821558125, -0.6610691825249471),
    ),
    (
        *(30.91273214028599, -3.1208243349937974, 77.79954646070892),
        *(34.28646028294783, -19.097331116725623, -28.087943162872662),
    ),
    (
        *(37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047),
        *(-40.06618937091002, -54.66780262877968, -9.48861652309627),
    ),
)
