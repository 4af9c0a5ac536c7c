# Lorenz-96, the standard test of ensemble filters: 40 variables, all observed at every step.
# The published analysis error of these settings is 0.22. docs/config.md lists every key.
format_version: 1

equation: {name: lorenz96, forcing: 8}

grid: {domain: [0, 40], periodic: true, coarse_dx: 1, dt: 0.05}

initial:
  waves: [{amplitude: 1, wavelength: 8}, {amplitude: 1, wavelength: 40}]
  std: 0.03               # of the members around it

twin: {interval: 0.05, initial_std: 0.03}
observations: {std: 1}

filter: enkf              # one grid, no fine run
members: 40
outer:
  analysis: stochastic    # or denkf, etkf, letkf
  inflation: {factor: 1.06}   # with less, add rescue: true, or a run may lose track for good
  adaptation: null

end_time: 270             # 5400 cycles
output:
  average_from: 20        # after a burn-in of 400
