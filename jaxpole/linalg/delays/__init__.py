"""Systems with dead time. Importing this lets the kernels of norms and steps take them."""

from . import norms as norms
from . import steps as steps
