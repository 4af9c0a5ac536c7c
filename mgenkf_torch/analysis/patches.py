"""Local analyses on a sparse lattice, whose weights are interpolated between."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mgenkf_torch.analysis.base import Analysis, Departures, stacked, unstacked
from mgenkf_torch.analysis.local_domains import Neighbourhoods, columns_at_once
from mgenkf_torch.analysis.update import Localiser, Update
from mgenkf_torch.devices import constant, indices_on_device
from mgenkf_torch.numerics.space import Space, lattice_points

# The products' operands then stay in the processor's cache.
_NUMBERS_IN_CACHE = 1 << 17


class Patches(Localiser):
    """The lattice's points are at most a half-width apart. Each tile of entries blends those at its corners."""

    def __init__(self, space: Space, positions: np.ndarray, half_width: Any) -> None:
        # A tile holds a few entries at least, however narrow the taper.
        first = space.layout[0]
        entry_width = space.lengths / (first.shape if first.axes else first.size ** (1 / space.dimensions))
        tiles = np.ceil(space.lengths / np.maximum(half_width, entry_width)).astype(np.int64)
        nodes, width = tiles + np.logical_not(space.periodic), space.lengths / tiles
        points = space.domain[:, 0] + lattice_points(list(map(np.arange, nodes))) * width
        self._neighbourhoods = Neighbourhoods(space, points, positions, half_width)
        places = (space.coordinates - space.domain[:, 0]) / width
        tile = places.astype(np.int64).clip(0, tiles - 1)
        grouped, back = _in_groups(np.ravel_multi_index(tuple(tile.T), tiles))
        self._grouped, self._back = indices_on_device(grouped), indices_on_device(back)
        corners = np.array(list(itertools.product((0, 1), repeat=space.dimensions)))
        at = np.moveaxis((tile[grouped[:, 0], None] + corners) % nodes, -1, 0)
        self._corners = indices_on_device(np.ravel_multi_index(tuple(at), nodes))
        within = (places - tile)[grouped]
        shares = np.stack([np.where(corner, within, 1 - within).prod(-1) for corner in corners], 1)
        self._shares = constant(shares[:, :, None].astype(np.float32))

    def solve(self, analysis: Analysis, departures: Departures, extra: Tensor | None) -> Update:
        anomalies, parts = departures.anomalies, []
        identity = torch.eye(anomalies.shape[-2], dtype=anomalies.dtype, device=anomalies.device)
        for _, local, own_extra in self._neighbourhoods.in_batches(departures, extra):
            # The analysis of the identity is the matrix that mixes the members.
            mixed, pull = analysis.update(identity.expand(*local.anomalies.shape[:-2], -1, -1), local, own_extra)
            parts.append(stacked(mixed - identity, pull).mT)
        weights = torch.cat(parts, -3)

        def update(values: Tensor) -> tuple[Tensor, Tensor | None]:
            tables = [each.like(values) for each in (self._grouped, self._corners, self._shares)]
            increments = []
            at_once = max(1, columns_at_once(values, _NUMBERS_IN_CACHE) // tables[2][0].numel())
            for entries, corners, shares in zip(*(table.split(at_once) for table in tables), strict=True):
                own = values.index_select(-1, entries.flatten())
                # The weights sum to zero over the members, so this only saves digits.
                own = (own - own[..., :1, :]).unflatten(-1, entries.shape).transpose(-3, -2)
                mixing = weights.index_select(-3, corners.flatten()).unflatten(-3, corners.shape).flatten(-3, -2)
                increments.append((mixing.mT @ (shares * own.unsqueeze(-3)).flatten(-3, -2)).transpose(-3, -2))
            return unstacked(values, torch.cat(increments, -2).flatten(-2).index_select(-1, self._back.like(values)))

        return update


def _in_groups(tile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries as equal rows of one tile each, filled up by repeats, and each entry's flat place in them."""
    order = np.argsort(tile, kind="stable")
    _, firsts, counts = np.unique(tile[order], return_index=True, return_counts=True)
    width = int(min(counts.max(), 2 * counts.mean()))
    rows = -(-counts // width)
    back = np.empty_like(order)
    back[order] = np.repeat((rows.cumsum() - rows) * width - firsts, counts) + np.arange(len(order))
    grouped = np.repeat(order[firsts], rows * width)
    grouped[back] = np.arange(len(order))
    return grouped.reshape(-1, width), back
