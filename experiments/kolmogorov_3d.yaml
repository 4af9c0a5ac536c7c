# Forced turbulence in a periodic cube, from 400 velocity sensors. The truth is pseudo-spectral.
#   mgenkf run experiments/kolmogorov_3d.yaml --out runs/cube
format_version: 1

equation:
  name: navier-stokes
  viscosity: 0.01
  forces: [{amplitude: 0.15, along: x, wavenumber: 1, across: y}]

grid:
  domain: [[0, 6.283185307179586], [0, 6.283185307179586], [0, 6.283185307179586]]
  periodic: true
  fine_cells: 64
  coarse_cells: 16
  cfl: 1.0
  speed: 3

initial:
  develop: {std: 0.7, length: 1, time: 10}
  std: 0.2
  length: 0.8

twin:
  equation: {name: spectral-flow}
  cells: 48
  initial_std: 0.2
  interval: 0.25
  random: 400
observations: {std: 0.05}

members: 32
outer:
  localisation: 1.0
  inflation: {factor: 1.02, additive: 0.015, additive_length: 0.5}

inner: {method: iterated}

end_time: 15
dtype: float32
output: {average_from: 7.6, snapshots: 20}
