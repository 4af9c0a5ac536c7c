"""The released name of `relaxation`."""

from mgenkf_torch.numerics.relaxation import *  # noqa: F403
