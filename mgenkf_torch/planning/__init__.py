"""From what the user said to what will run, for Python and for experiment files alike."""
