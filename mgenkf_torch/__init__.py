"""The Multigrid Ensemble Kalman Filter in PyTorch.

The names in `__init__.pyi` are the public API; everything else is private. Each is imported on first use,
so that the command starts without loading torch.
"""

import sys

import lazy_loader

from mgenkf_torch.aliases import MovedModules

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.append(MovedModules())
