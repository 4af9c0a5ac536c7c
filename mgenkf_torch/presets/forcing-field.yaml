# An unknown force field drives a steady periodic flow; 100 probes read its velocity. For `mgenkf calibrate`.
# The truth is spectral, with a force drawn from the prior. docs/config.md lists every key.
format_version: 1

equation:
  name: navier-stokes
  viscosity: 0.02
  drag: 0.5
  forces:
    - {amplitude: force, along: x}

grid:
  domain: [[0, 6.283185307179586], [0, 6.283185307179586]]
  periodic: true
  fine_cells: 128
  coarse_cells: 32

parameters:
  force: {mean: 0, std: 0.3, length: 0.6}
truth: {force: prior}

twin: {random: 100, cells: 192}
observations: {std: 0.003}

calibrate: {steady: true}
dtype: float32
