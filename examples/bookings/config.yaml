postgres:
  url: ${DATABASE_URL:-postgres://localhost/bookings}
redis:
  url: ${REDIS_URL:-redis://localhost:6379/0}
# Set CACHE_REDIS_URL if the application's keys live in another Redis.
rules_redis:
  url: ${CACHE_REDIS_URL:-}

rules:
  # A property appears on its own page, in its organisation's list and in every price quote.
  - name: property
    table: properties
    when_changed: [org_id, id, name, price]
    delete:
      - "org:<org_id>:property:<id>"
      - "org:<org_id>:properties"
    delete_matching:
      - "org:<org_id>:pricing:<id>:*"
    publish: {channel: cache-invalidated, message: "property:<org_id>:<id>"}

  # Availability is cached by day. Moving a booking clears the days it left and those it took.
  - name: booking
    table: bookings
    when_changed: [org_id, property_id, check_in, check_out, status]
    each_day: {from: check_in, to: check_out, as: day}
    delete:
      - "org:<org_id>:availability:<property_id>:<day>"

  # Days blocked in an outside calendar have no row here, so they arrive as an outbox event.
  - name: calendar
    event: calendar.blocked
    each_day: {from: period.from, to: period.to, as: day}
    delete:
      - "org:<org_id>:availability:<property_id>:<day>"
    delete_again_after: 2s
