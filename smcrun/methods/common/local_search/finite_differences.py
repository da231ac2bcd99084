from smcrun.support.finite_differences import ROUNDING as ROUNDING
