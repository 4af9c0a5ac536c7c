"""The released name of `native`."""

import sys

from mgenkf_torch import native

sys.modules[__name__] = native
