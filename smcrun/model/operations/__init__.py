"""The one table of elementwise operations, by how far they are from arithmetic."""

from smcrun.model.operations.elementary import ELEMENTARY
from smcrun.model.operations.special import SPECIAL

OPERATIONS = ELEMENTARY | SPECIAL
