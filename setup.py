"""The one thing that pyproject.toml cannot say: the folder `models` is installed inside the package."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["mgenkf_torch*"]), "mgenkf_torch.trained"],
    package_dir={"mgenkf_torch": "mgenkf_torch", "mgenkf_torch.trained": "models"},
)
