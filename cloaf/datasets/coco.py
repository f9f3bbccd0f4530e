from cloaf.datasets.kinds.coco import Annotation, read_annotations  # noqa: F401  # OLD
from cloaf.datasets.kinds.eft import read_eft, write_eft  # noqa: F401  # OLD
from cloaf.datasets.records import FEWEST_KEYPOINTS  # noqa: F401  # OLD
