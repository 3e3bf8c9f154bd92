# How many devices have used each feature, without relying on the enclave?
name: feature-adoption-local
query:
  onDeviceQuery: SELECT DISTINCT feature FROM feature_uses WHERE feature IN ('dark-mode', 'offline', 'voice')
  dimensionCols: [feature]
  domain: {feature: [dark-mode, offline, voice]}   # this model needs one
  maxKeysPerDevice: 3
privacy:
  # Each device randomises its own answer, so it is private even if the enclave is
  # broken. The price is noise that grows with the square root of the fleet.
  localDP: {epsilon: 2}
eligibility: {appVersion: ">=4.2"}
