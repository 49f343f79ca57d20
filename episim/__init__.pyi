from ._catalogue import get_model as get_model
from ._catalogue import list_models as list_models
from ._ensemble.simulate import simulate as simulate
from ._errors import EpisimError as EpisimError
from ._errors import EpisimWarning as EpisimWarning
from ._fitting.cases import read_cases as read_cases
from ._model.marks import Discrete as Discrete
from ._model.marks import Exponential as Exponential
from ._model.marks import LogNormal as LogNormal
from ._model.marks import Normal as Normal
from ._model.marks import TemperedStable as TemperedStable
from ._model.marks import Uniform as Uniform
from ._model.model import Model as Model
from ._model.model import load_model as load_model
from ._model.parts import Example as Example
from ._model.parts import Jumps as Jumps
from ._model.parts import Regimes as Regimes
from ._model.parts import Theorem as Theorem
from ._theory.criteria import criteria as criteria
from ._theory.density import stationary_density as stationary_density
from ._theory.equilibria import equilibria as equilibria
from ._theory.invasion import critical_value as critical_value
from ._theory.invasion import invasion_exponent as invasion_exponent
from ._theory.reproduction import r0 as r0
from ._theory.reproduction import sensitivity as sensitivity

__version__: str
