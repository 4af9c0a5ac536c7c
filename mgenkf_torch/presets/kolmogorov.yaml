# Forced two-dimensional turbulence (the set-up of Kochkov and others, 2021), from 100 noisy velocity sensors.
# The truth is pseudo-spectral, so the filter's own models are both wrong. docs/config.md lists every key.
format_version: 1

equation:
  name: navier-stokes
  viscosity: 1e-3
  drag: 0.1
  forces: [{amplitude: 1, along: x, wavenumber: 4, across: y}]   # sin(4y)

grid:
  domain: [[0, 6.283185307179586], [0, 6.283185307179586]]
  periodic: true
  fine_cells: 256
  coarse_cells: 64
  cfl: 1.1
  speed: 4                # the fastest gusts; the RMS velocity is 1

initial:
  develop: {std: 1, length: 0.5, time: 15}   # turbulence from noise
  std: 0.3                # the members, like the truth, start 30% away from it
  length: 0.5

twin:
  equation: {name: spectral-flow}
  cells: 256
  initial_std: 0.3
  interval: 0.2
  random: 100             # places, each with u and v
observations: {std: 0.1}

members: 40
outer:
  localisation: 1.65      # half-width
  inflation: {relaxation: 0.4}
  adaptation: null        # error bars for the fine grid would cost a run on 128²

inner:
  method: iterated        # fits the four terms to the fine run
  iterated: {horizon: 1, replay: 4}

train: {runs: 48, spin_up: 4, epochs: 12, batch: 8}

end_time: 20
dtype: float32
output: {average_from: 10.1, snapshots: 50}
