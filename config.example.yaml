# Configuration for cdcworker and repair: pass it with -c. See docs/configuration.md.
#
# Only the two URLs are required. Outside domains and rules, the other values are the defaults.
# ${VAR} and ${VAR:-default} expand in values, and a variable such as
# FENCEPOST_POSTGRES_URL overrides the key of that name.

postgres:
  url: postgres://app@localhost/app
  replication_url: ""      # a direct connection for the WAL, if url goes through a pooler
  slot: fencepost          # replay adds a second slot, fencepost_replay
  publication: fencepost   # the outbox adds fencepost_outbox
  leader_timeout: 5s       # how long a silent leader keeps the slot

# Holds the fences and streams.
redis:
  url: redis://localhost:6379/0   # rediss:// for TLS
  mode: standalone         # or cluster, sentinel
  prefix: fencepost        # starts every key; one per deployment
  shards: 1                # hash tags to spread keys over, 1 to 256
  wait_replicas: 0         # replicas that must hold a change before PostgreSQL is acknowledged
  allow_eviction: false    # accept an allkeys-* policy, under which strong reads can be stale
  tls:
    ca_file: ""            # trusted in place of the system's authorities
    cert_file: ""          # client certificate
    key_file: ""           # and its key
    server_name: ""        # expected in the server's certificate, if not the URL's host

# Holds the keys that rules delete. With no url, that is the Redis above.
rules_redis:
  url: ""
  mode: standalone
  tls: {ca_file: "", cert_file: "", key_file: "", server_name: ""}

# A domain is a kind of cached thing. Table names follow SQL's quoting: '"Rooms"' keeps its capital.
domains:
  - name: room
    table: public.rooms
    key: [id]
    version: version       # a smallint, integer or bigint column; optional
    sparse: false          # true keeps fences only for keys that someone has read or reserved
  - {name: member, table: room_members, key: [room_id, user_id], version: version}
  # Without a version the key need not be unique: this is all the rooms of one user.
  - {name: user_rooms, table: room_members, key: [user_id]}
  # Without a table, a domain is invalidated through the outbox alone.
  - {name: report}

# Rules delete plain Redis keys, for caches that do not use fences.
rules:
  - name: property         # labels metrics and logs; default: the table or event
    table: properties
    ops: [update, delete]  # default: insert, update, delete and truncate
    when_changed: [name, price]   # default: any column
    delete: ["org:<org_id>:property:<id>"]
    delete_matching: ["org:<org_id>:pricing:<id>:*"]
    delete_again_after: 0  # repeat the deletes later, to catch a slow reader's fill; 0 is off
    publish: {channel: cache-invalidated, message: "property:<id>"}
  - event: booking.created # an outbox event's type; <names> come from its payload
    each_day: {from: check_in, to: check_out, as: day, max_days: 366}
    delete: ["org:<org_id>:availability:<property_id>:<day>"]

outbox:
  mode: wal                # or poll, where logical decoding is not available
  retention: 24h           # how long delivered rows are kept
  max_payload: 1MiB
  poll_interval: 1s        # in poll mode
  messages: true           # accept events sent with pg_logical_emit_message
  # Outbox tables that the application already has, and the names of their columns.
  # tables:
  #   - table: public.outbox
  #     id: id
  #     topic: aggregatetype
  #     key: aggregateid
  #     type: type
  #     payload: payload

streams:
  max_len: 1000000         # entries in each stream of each shard
  max_age: 0               # 0 is no limit

fence:
  lease: 30s               # how long a writer's reservation is expected to last

patrol:
  interval: 5m             # between comparisons of rows with fences; 0 turns them off
  rate: 0                  # rows per second; 0 is no limit
  grace: 5s                # how long a suspect may stay wrong when no worker runs

replay:
  window: 1h               # how far back changes can be replayed; 0 turns replay off
  max_wal: 2GB             # the most WAL to keep for that

http:
  listen: "127.0.0.1:9455" # /healthz, /readyz, /metrics and the status page
  admin_token: ""          # turns the admin route on; prefer FENCEPOST_HTTP_ADMIN_TOKEN

log:
  level: info              # debug, info, warn or error
  format: json             # or console
