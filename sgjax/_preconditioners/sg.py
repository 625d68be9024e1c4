"""The paper's preconditioner."""

from .constant import AbstractConstantPreconditioner


class SGPreconditioner(AbstractConstantPreconditioner):
    """The exact inverse for the constant coefficients ᾱ and γ̄, in O(N^d) work.

    That operator is diagonal in the modes, so the saddle-point system falls into
    2×2 blocks, which are inverted in closed form.

    Args:
        alpha: ᾱ > 0, one number or one for each axis. `None` is the paper's rule,
            ½(min α + max α).
        gamma: γ̄. `None` is ½(min γ + max γ).
    """

    def prepare(self, system):
        return system.diagonal_inverse(self._diagonal(system))
