# The public API. Editors read this list, and `__init__.py` imports from it on first use.
from .analysis.deterministic import ETKF as ETKF, LETKF as LETKF, DEnKF as DEnKF
from .analysis.localisation import Localisation as Localisation
from .analysis.placement import GreedySensors as GreedySensors
from .analysis.stochastic import Stochastic as Stochastic
from .corrections.flow_terms import FlowTerms as FlowTerms
from .corrections.legendre import Legendre as Legendre
from .corrections.neural import Neural as Neural
from .corrections.stored import load_correction as load_correction, save_correction as save_correction
from .equations.advection import advection as advection
from .equations.advection_diffusion import advection_diffusion as advection_diffusion
from .equations.burgers import burgers as burgers
from .equations.diffusion import diffusion as diffusion
from .equations.kuramoto_sivashinsky import SpectralKS as SpectralKS, kuramoto_sivashinsky as kuramoto_sivashinsky
from .equations.lorenz96 import Lorenz96 as Lorenz96
from .equations.text.model import Equation as Equation
from .errors import DivergenceError as DivergenceError, InputError as InputError, MGEnKFError as MGEnKFError
from .filters.enkf import DualEnKF as DualEnKF, EnKF as EnKF
from .filters.kalman import KalmanFilter as KalmanFilter
from .filters.mgenkf import MGEnKF as MGEnKF
from .flows.grid import StaggeredGrid as StaggeredGrid
from .flows.measured_edge import MeasuredEdge as MeasuredEdge
from .flows.navier_stokes import NavierStokes as NavierStokes
from .flows.obstacles import Box as Box, Circle as Circle, Mask as Mask
from .flows.sides import (
    BodyForce as BodyForce,
    Inflow as Inflow,
    Outflow as Outflow,
    SlipWall as SlipWall,
    Wall as Wall,
)
from .flows.spectral import SpectralFlow as SpectralFlow
from .inner.enkf import InnerEnKF as InnerEnKF
from .inner.gradient import Gradient as Gradient
from .inner.iterated import Iterated as Iterated
from .io.tables import read_field as read_field, read_observations as read_observations, read_series as read_series
from .laws.learned import load_law as load_law
from .models.functions import ExternalModel as ExternalModel, NumpyModel as NumpyModel, TorchModel as TorchModel
from .models.implicit import ImplicitModel as ImplicitModel
from .models.openfoam import OpenFOAM as OpenFOAM
from .models.programs import Program as Program
from .models.stencil import StencilModel as StencilModel
from .numerics.boundaries import (
    Fixed as Fixed,
    Inlet as Inlet,
    Outlet as Outlet,
    Series as Series,
    Sinusoid as Sinusoid,
)
from .numerics.grid import Grid as Grid
from .numerics.mesh import Mesh as Mesh
from .numerics.model import Model as Model, split_interval as split_interval
from .numerics.scheme import Adjustable as Adjustable, Scheme as Scheme
from .numerics.space import Variable as Variable
from .numerics.stencil import Term as Term
from .numerics.transfer import Transfer as Transfer
from .numerics.von_neumann import von_neumann_errors as von_neumann_errors
from .observations.measured import Observations as Observations
from .observations.sensors import Sensors as Sensors
from .observations.twin import Twin as Twin
from .planning.switches import Adaptation as Adaptation, ModelError as ModelError
from .priors.distributions import (
    LogNormal as LogNormal,
    LogUniform as LogUniform,
    Normal as Normal,
    Samples as Samples,
    Uniform as Uniform,
)
from .priors.fields import RandomField as RandomField
from .priors.laws import Law as Law
from .priors.parameters import Parameter as Parameter
from .runs.assimilation import assimilate as assimilate
from .runs.calibrate import calibrate as calibrate
from .runs.exchange import exchange as exchange
from .runs.experiment import resume as resume, run as run
from .runs.export import export as export
from .runs.forecast import forecast as forecast
from .runs.predict import predict as predict
from .runs.result import Result as Result
from .stages.inflation import Inflation as Inflation
from .sweeps.sweep import sweep as sweep
from .training.data import FineRunData as FineRunData
from .training.module import CorrectionModule as CorrectionModule

__version__: str
from .stages.base import Stage as Stage
