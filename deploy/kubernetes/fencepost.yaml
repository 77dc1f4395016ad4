# The servers' URLs and the token come from the Secret. Put your own domains and rules here.
domains:
  - {name: room, table: rooms, key: [id], version: version}
patrol:
  interval: 0 # the CronJob patrols instead
http:
  listen: ":9455"
