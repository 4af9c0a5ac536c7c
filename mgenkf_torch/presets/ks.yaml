# Kuramoto-Sivashinsky on 128 Fourier points, all observed every second step. The published
# analysis error of these settings is 0.115. docs/config.md lists every key.
format_version: 1

equation: {name: ks}

grid:
  domain: [0, 100.53096491487338]   # 32π
  periodic: true
  coarse_dx: 0.7853981633974483
  dt: 0.5

initial:
  waves: [{amplitude: 1, wavelength: 100.53096491487338}, {amplitude: 0.5, wavelength: 10.053096491487338, phase: 1}]
  std: 0.03               # of the members around it

twin: {interval: 1, initial_std: 0.03}
observations: {std: 1}

filter: enkf              # one grid, no fine run
members: 20
outer:
  analysis: etkf
  rotate: true
  inflation:
    factor: 1.03
    rescue: true          # not in the published set-up, which loses track for good in about half the seeds
  adaptation: null

end_time: 7000
output:
  average_from: 2000      # the burn-in
