postgres: {leader_timeout: 2s}
redis: {shards: 3}
domains:
  - {name: register, table: registers, key: [key], version: version}
  - {name: counter, table: counters, key: [key], version: version}
  - {name: versionless, table: counters, key: [key]}
# Shorter than many faults, so that writers outlive their leases.
fence: {lease: 1s}
# A periodic patrol would mend what the last one is there to find.
patrol: {interval: 0}
# These bound the servers' memory and disk in a long run.
streams: {max_len: 30000}
outbox: {retention: 5m}
replay: {window: 1m}
