"""OpenFOAM's files. Its programs are only ever run, never linked."""
