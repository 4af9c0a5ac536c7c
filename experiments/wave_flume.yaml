# The speed of water waves from two gauges in a flume (Dingemans, Delft Hydraulics, 1994).
# Linear wave theory gives 2.616 m/s.
#
# Download data/Dingemans.csv from github.com/NumericalMathematics/DispersiveShallowWater.jl (MIT):
#   mgenkf run experiments/wave_flume.yaml --out runs/flume --set data=path/to/Dingemans.csv
format_version: 1
data: ../../shared/data/wave-flume/Dingemans.csv

equation: {name: advection, speed: speed}

grid:
  domain: [3.04, 18.04]   # from gauge 1, in metres
  fine_dx: 0.1171875
  coarse_dx: 0.9375       # 8 nodes per wavelength; gauge 2 lies between nodes
  cfl: 0.5

boundaries:
  left: {type: series, column: x1}
  right: {type: outlet}

initial: {value: 0.8}     # still water

parameters:
  speed: {mean: 2.3, std: 0.3, lower: 1.0, upper: 4.0, walk: 1e-3}

observations:
  columns: {x2: 9.44}
  std: 0.004              # the gauge's error, and the harmonics that advection does not carry

start_time: 20
outer: {start: 25}        # once the wave train is established
inner: {method: none}
