"""What the studies with OpenFOAM share."""

import resource
from pathlib import Path

CASES = Path(__file__).with_name("openfoam")


def with_cpu_seconds(function, *arguments, **options):
    """The function's result, and the CPU time of this process and its children."""

    def spent():
        return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))

    before = spent()
    result = function(*arguments, **options)
    return result, spent() - before
