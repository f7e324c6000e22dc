from .degradation.blur import degrade, degrade_adjoint
from .evaluation.api import evaluate
from .kernels.sample import sample_kernels
from .model.config import ModelConfig
from .model.interface import Model
from .model.paper.model import PaperModel
from .model.store import load_model, save_model
from .model.variables import freeze
from .operators.blur import Blur
from .operators.frames import Frames
from .operators.restore import restore
from .operators.varying import VaryingBlur
from .photo.api import deblur, estimate_kernel, merge, upscale
from .photo.pipeline import Result
from .simulation.example import Example
from .solvers.gram import normal_equations
from .solvers.image import solve_x
from .solvers.kernel import solve_k
from .training.api import create_model, loss, simulate
from .training.config_files import load_config
from .training.loop import train

__version__: str
