"""Differentiable spectral Galerkin solvers for PDE-constrained optimal control."""

from . import examples, plot
from ._basis.elements import Elements
from ._basis.fourier_like import FourierLikeBasis
from ._data.box import Box
from ._data.gridded import Gridded
from ._data.in_time import InTime
from ._data.of_state import OfState
from ._data.piecewise import Piecewise
from ._data.recorded import Recorded
from ._fields.actuator_control import ActuatorControl
from ._fields.face_control import FaceControl
from ._fields.field import Field
from ._fields.projected import ProjectedControl
from ._fields.series import TimeSeries
from ._fields.trajectory import Trajectory
from ._inverse.invert import invert
from ._inverse.matern import MaternPrior
from ._inverse.posterior import Posterior
from ._inverse.priors import NormalPrior
from ._krylov.base import AbstractSolver
from ._krylov.bicgstab import BiCGStab
from ._krylov.direct import Direct
from ._krylov.fgmres import FGMRES
from ._krylov.gmres import GMRES
from ._operators.cdr_operator import CDROperator
from ._operators.systems import ForwardSystem, SaddleSystem
from ._pipeline.solve import simulate, solve
from ._preconditioners.base import AbstractPreconditioner
from ._preconditioners.cells.balancing import CellPreconditioner
from ._preconditioners.dissection.exact import DissectionPreconditioner
from ._preconditioners.robust.two_level import RobustPreconditioner
from ._preconditioners.schur import SchurPreconditioner
from ._preconditioners.sg import SGPreconditioner
from ._problem.boundary import Dirichlet, Neumann, Parts, Periodic, Robin
from ._problem.cdr import CDR
from ._problem.control import ControlProblem
from ._problem.custom import Cost
from ._problem.evolution import Evolution
from ._problem.geometry import Axisymmetric, Mapped, Spherical
from ._problem.integral import Integral
from ._problem.places import Actuators, Faces, Sensors
from ._problem.point_sources import PointSources
from ._problem.term import AbstractTerm
from ._refine.loop import refine
from ._resolution.troubles import ResolutionWarning
from ._results.solution import Simulation, Solution, Stats
from ._runtime.status import ConvergenceError, Result, Status
from ._storage.load import load
from ._studies.discretize import DiscreteSystem, discretize
from ._studies.history import residual_history
from ._studies.spectrum import spectrum
from ._studies.tune import Tuning, tune_preconditioner

__all__ = [
    "CDR",
    "FGMRES",
    "GMRES",
    "AbstractPreconditioner",
    "AbstractSolver",
    "AbstractTerm",
    "ActuatorControl",
    "Actuators",
    "Axisymmetric",
    "BiCGStab",
    "Box",
    "CDROperator",
    "CellPreconditioner",
    "ControlProblem",
    "ConvergenceError",
    "Cost",
    "Direct",
    "Dirichlet",
    "DiscreteSystem",
    "DissectionPreconditioner",
    "Elements",
    "Evolution",
    "FaceControl",
    "Faces",
    "Field",
    "ForwardSystem",
    "FourierLikeBasis",
    "Gridded",
    "InTime",
    "Integral",
    "Mapped",
    "MaternPrior",
    "Neumann",
    "NormalPrior",
    "OfState",
    "Parts",
    "Periodic",
    "Piecewise",
    "PointSources",
    "Posterior",
    "ProjectedControl",
    "Recorded",
    "ResolutionWarning",
    "Result",
    "Robin",
    "RobustPreconditioner",
    "SGPreconditioner",
    "SaddleSystem",
    "SchurPreconditioner",
    "Sensors",
    "Simulation",
    "Solution",
    "Spherical",
    "Stats",
    "Status",
    "TimeSeries",
    "Trajectory",
    "Tuning",
    "discretize",
    "examples",
    "invert",
    "load",
    "plot",
    "refine",
    "residual_history",
    "simulate",
    "solve",
    "spectrum",
    "tune_preconditioner",
]
