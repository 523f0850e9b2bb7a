"""In a checkout, makes components/ importable as `kubedc_quota.components`. The wheel has that folder in this place."""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from components import *  # noqa: F403
else:
    _spec = spec_from_file_location(__name__, Path(__file__).parent.parent / "components" / "__init__.py")
    sys.modules[__name__] = module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[__name__])
