"""The version that every stored file carries."""

from pathlib import Path

from mgenkf_torch.errors import require

FORMAT_VERSION = 1


def check_version(found: object, path: Path | str) -> None:
    require(str(found).isdecimal(), f"{path} has no valid format version; it is damaged or not from mgenkf-torch")
    require(
        int(str(found)) <= FORMAT_VERSION,
        f"{path} has format version {found}, newer than this release reads ({FORMAT_VERSION}); upgrade mgenkf-torch",
    )
