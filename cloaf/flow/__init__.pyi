from .interpolation import interpolate as interpolate
from .keyposes import choose_keyposes as choose_keyposes
from .learned import load_field as load_field
from .neural_flow import NeuralFlow as NeuralFlow
from .obstacles import Obstacle as Obstacle
from .steering import FlowState as FlowState
from .steering import Reach as Reach
from .steering import follow as follow
