"""A law that has been learned: as a module, as a file, and as a formula."""
