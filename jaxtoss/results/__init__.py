"""The one result type of each task. Parts that a method does not have are None."""

from jaxtoss.results.background import Background
from jaxtoss.results.restoration import Restoration

__all__ = ["Background", "Restoration"]
