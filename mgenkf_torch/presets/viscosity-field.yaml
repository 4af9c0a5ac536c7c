# For `mgenkf calibrate`: an unknown eddy viscosity, 576 values, from 100 probes in a flow that starts from rest.
# The truth runs on a finer grid, with a field drawn from the prior. docs/config.md lists every key.
format_version: 1

equation:
  name: navier-stokes
  viscosity: 0.005
  eddy_viscosity: eddy
  forces:
    - {amplitude: 0.2, along: x, wavenumber: 2, across: y}
    - {amplitude: 0.2, along: y, wavenumber: 3, across: x}

grid:
  domain: [[0, 6.283185307179586], [0, 6.283185307179586]]
  periodic: true
  fine_cells: 96
  coarse_cells: 24

parameters:
  eddy: {prior: log-normal, mean: 0.03, std: 0.015, length: 0.45}
truth: {eddy: prior}

twin: {random: 100, cells: 160, interval: 1}
observations: {std: 0.005}

end_time: 4
dtype: float32
