"""The released place of these names."""

from mgenkf_torch.models.functions import ExternalModel, NumpyModel, TorchModel

__all__ = ["ExternalModel", "NumpyModel", "TorchModel"]
