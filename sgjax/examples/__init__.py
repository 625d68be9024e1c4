"""Control problems with known solutions: the paper's, and any that you choose."""

from ._manufactured import Example, manufactured
from ._paper import case_c1, case_c2, case_i

__all__ = ["Example", "case_c1", "case_c2", "case_i", "manufactured"]
