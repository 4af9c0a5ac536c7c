"""Equations given as text: from the parser, through one discretisation, to two back ends."""
