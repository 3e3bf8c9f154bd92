# How many people used the app in the last 30 days?
name: monthly-active-users
query:
  # Daily counts cannot be added up, because the same people come back.
  onDeviceQuery: SELECT DISTINCT account FROM sessions
  metricCols:
    distinct: [account]
privacy:
  centralDP: {epsilon: 2}
schedule:
  # A device keeps a row for 30 days, so one that reports late has lost the
  # first days of this window. A window of 28d would leave it two days to spare.
  window: 30d
  collectFor: 48h
