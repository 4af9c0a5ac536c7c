"""The tuned CPU path: one compiled call takes every member through a whole interval."""
