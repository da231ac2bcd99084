"""Operations that are one instruction."""

import operator

from smcrun.model.native.lanes import Lanes

add, subtract, multiply, divide = operator.add, operator.sub, operator.mul, operator.truediv
negative, absolute = operator.neg, abs


def sqrt(x: Lanes) -> Lanes:
    return x.instruction("sqrt")


def floor(x: Lanes) -> Lanes:
    return x.instruction("floor")


def ceil(x: Lanes) -> Lanes:
    return x.instruction("ceil")


def rint(x: Lanes) -> Lanes:
    return x.instruction("rint")
