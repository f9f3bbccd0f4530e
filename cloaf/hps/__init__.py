"""Human pose and shape from images. To plug in a network of your own, subclass `Regressor`."""

from cloaf.hps.camera import CropContext
from cloaf.hps.checkpoints import load_regressor
from cloaf.hps.regressor import Prediction, Regressor

__all__ = ["CropContext", "Prediction", "Regressor", "load_regressor"]
