# The servers' URLs and the token come from the environment in compose.yaml.
domains:
  - {name: room, table: rooms, key: [id], version: version}
log:
  format: console
