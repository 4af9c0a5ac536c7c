"""The version that every stored file carries."""

from pathlib import Path

from mgenkf_torch.errors import require

FORMAT_VERSION = 1
_LATER_VERSIONS = {"run checkpoint": 2, "calibration checkpoint": 2}


def version_of(kind: str) -> int:
    return _LATER_VERSIONS.get(kind, FORMAT_VERSION)


def check_version(found: object, path: Path | str, kind: str = "") -> None:
    require(str(found).isdecimal(), f"{path} has no valid format version; it is damaged or not from mgenkf-torch")
    require(
        int(str(found)) <= version_of(kind),
        f"{path} has format version {found}, newer than this release reads ({version_of(kind)}); upgrade mgenkf-torch",
    )
