# What share of the devices that have each new feature have used it?
name: feature-adoption
query:
  # A row for every feature, used or not, makes the mean a share of all these devices.
  onDeviceQuery: |
    WITH features (name) AS (VALUES ('dark-mode'), ('offline'), ('voice'))
    SELECT name AS feature, name IN (SELECT feature FROM feature_uses) AS used
    FROM features
  dimensionCols: [feature]
  domain: {feature: [dark-mode, offline, voice]}
  metricCols:
    mean: [used]
  bounds: {used: [0, 1]}
  maxKeysPerDevice: 3
privacy:
  centralDP: {epsilon: 1}
# Matched on the device, against the attributes that the app gives the SDK.
eligibility: {appVersion: ">=4.2"}
