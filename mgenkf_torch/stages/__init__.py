"""The stages of a cycle: each is one small heuristic, with its constants and its own memory."""
