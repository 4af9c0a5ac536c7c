# A lid-driven cavity that starts from rest, at Re = 1000. Twelve probes give the viscosity and the lid's speed.
# The truth runs on a finer grid than the fine run. docs/config.md lists every key.
format_version: 1

equation: {name: navier-stokes, viscosity: viscosity}

grid:
  domain: [[0, 1], [0, 1]]
  fine_cells: 96
  coarse_cells: 24
  cfl: 0.8                # at the lid's speed

boundaries:
  left: {type: wall}
  right: {type: wall}
  bottom: {type: wall}
  top: {type: wall, velocity: [lid, 0]}

parameters:
  viscosity: {mean: 0.0015, std: 0.0005, lower: 0.0003, upper: 0.003}
  lid: {mean: 0.9, std: 0.15, lower: 0.4, upper: 1.4}
truth: {viscosity: 0.001, lid: 1.0}

twin:
  cells: 160
  interval: 0.25
  positions: [[0.2, 0.2], [0.5, 0.15], [0.8, 0.2], [0.15, 0.5], [0.4, 0.45], [0.65, 0.5], [0.9, 0.5],
              [0.2, 0.8], [0.4, 0.9], [0.6, 0.75], [0.75, 0.92], [0.9, 0.8]]
observations: {std: 0.01}

members: 32
outer:
  inflation: {factor: 1.02, additive: 0.001, additive_length: 0.15}

inner: {method: iterated}

end_time: 30
dtype: float32
output: {snapshots: 60}
