"""The cost of a tank, whose wall is bought in whole sheets of 4 square metres."""

import math

PRICE = {"steel": 30.0, "aluminium": 42.0}
WELDING = {"steel": 9.0, "aluminium": 4.0}


def cost(radius: float, height: float, material: str) -> float:
    sheets = math.ceil(2 * math.pi * radius * (radius + height) / 4)
    seams = 4 * math.pi * radius + height
    return sheets * PRICE[material] + seams * WELDING[material]
