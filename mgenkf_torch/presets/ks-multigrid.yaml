# A stand-in for large-eddy simulation: chaos, few sensors, and a coarse grid of 11 nodes per
# dominant wavelength that is wrong without a learned correction. docs/config.md lists every key.
format_version: 1

equation: {name: ks-differences}

grid:
  domain: [0, 100]
  periodic: true
  fine_dx: 0.15625        # 640 cells
  coarse_dx: 0.78125      # 128 cells
  dt: 0.025
  fine_dt: 7e-5           # explicit steps shrink as dx⁴, which makes the fine run dear

initial:
  waves: [{amplitude: 1, wavelength: 100}, {amplitude: 1, wavelength: 10, phase: 1}, {amplitude: 1, wavelength: 7.692307692307692}]
  std: 0.3

twin: {interval: 0.5, stride: 8, initial_std: 0.3}   # 16 sensors, 1.4 per wavelength
observations: {std: 0.1}

members: 24
outer:
  analysis: letkf
  localisation: 15        # half-width
  inflation: {factor: 1.05, adaptive: true}
  lower: -5               # the flow stays within ±3.5; this keeps an uncorrected
  upper: 5                # ensemble from blowing up
  adaptation: null

inner:
  method: gradient
  gradient: {horizon: 8, replay: 128}

correction:
  legendre: {order: 0}    # a factor on each of the scheme's three terms
  neural: {}

end_time: 600
output:
  average_from: 300
