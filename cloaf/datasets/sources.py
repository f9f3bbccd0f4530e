from typing import Any

from cloaf.datasets.catalogue import DatasetSettings, datasets_by_key, is_present, open_dataset  # noqa: F401  # OLD
from cloaf.datasets.dataset import ImageDataset  # OLD
from cloaf.datasets.kinds.rendered import RenderedSettings  # OLD

People = ImageDataset  # OLD
Rendered = RenderedSettings  # OLD
Source = DatasetSettings  # OLD
open_source = open_dataset  # OLD
sources_by_key = datasets_by_key  # OLD


def Annotated2D(**keys: Any) -> Any:  # OLD: CocoSettings, EftSettings or SpinSettings, from cloaf.datasets.kinds
    from pydantic import TypeAdapter

    from cloaf.datasets import catalogue

    return TypeAdapter(catalogue.DatasetSettings).validate_python(keys)
