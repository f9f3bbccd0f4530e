from . import flow as flow
from . import hps as hps
from . import occupancy as occupancy
from . import prior as prior
from . import workflows as workflows
from .body.model import Body as Body
from .collision.check import Collisions as Collisions
from .collision.check import check as check
from .errors import InputError as InputError
from .hps.collision_loss import CollisionLoss as CollisionLoss
from .hps.collision_loss import CollisionTerms as CollisionTerms
from .inference.inferred import Inferred as Inferred
from .inference.pipeline import infer as infer
from .io.bodies import load_body as load_body
from .io.smplx_models import smplx_layer as smplx_layer
from .repair.meshes import StrictMeshes as StrictMeshes
from .repair.meshes import strict_meshes as strict_meshes
from .repair.settings import RepairSettings as RepairSettings
from .repair.untangle import untangle as untangle
from .repair.untangle import untangle_motion as untangle_motion
from .solver.outcome import Untangled as Untangled

__version__: str
