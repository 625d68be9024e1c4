"""The block-triangular preconditioner of the paper's remark."""

from .._operators.systems import SaddleSystem
from .constant import AbstractConstantPreconditioner


class SchurPreconditioner(AbstractConstantPreconditioner):
    """[[M, 0], [√ρ B, −Ŝ]], with the Schur complement Ŝ = M + ρ B̂ M⁻¹ B̂.

    B is the true operator and B̂ that of the constants ᾱ and γ̄, so each application
    costs one product with B. `simulate` has no Schur complement: there this is the
    same as `SGPreconditioner`.

    Args:
        alpha: ᾱ > 0, one number or one for each axis; `None` is the midrange.
        gamma: γ̄; `None` is the midrange.
    """

    def prepare(self, system):
        diagonal = self._diagonal(system)
        if not isinstance(system, SaddleSystem):
            return system.diagonal_inverse(diagonal)
        state_mass = system.state_mass.level
        root_rho = system.root_rho
        schur = system.control_mass.level + (root_rho * diagonal) ** 2 / state_mass

        divided = system.operator.unknowns.in_eigenbasis(lambda x: x / schur)

        def inverse(residual):
            y = residual[0] / state_mass
            return y, divided(root_rho * system.operator.mv(y) - residual[1])

        return inverse
