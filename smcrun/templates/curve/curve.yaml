# Run with: smcrun optimize curve.yaml
problem:
  kind: curve
  response: signal                     # a column, or a formula such as log(signal)
  model: "height * exp(-decay*time) * cos(frequency*time)"
parameters:                            # a rough box is enough; no starting values are needed
  height: {bounds: [0, 100]}
  decay: {bounds: [0.001, 10], scale: log}
  frequency: {bounds: [0, 10]}
data: {path: ringing.csv}              # simulated, from height 5, decay 0.3 and frequency 4
seed: 1
