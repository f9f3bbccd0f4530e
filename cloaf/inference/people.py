from cloaf.inference.annotated import GivenPeople  # noqa: F401  # OLD
from cloaf.inference.detections import DetectedPerson  # noqa: F401  # OLD
from cloaf.inference.landmarks import POINTS  # noqa: F401  # OLD
from cloaf.inference.windows import Window  # noqa: F401  # OLD
