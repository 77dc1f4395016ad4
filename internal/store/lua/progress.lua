-- A shard's record, counters, checkpoint and reservations at one moment.
local time = redis.call('TIME')
local now = string.format('%d', time[1] * 1000 + math.floor(time[2] / 1000))
local reply = redis.call('HGETALL', KEYS[2])
local newest = redis.call('XREVRANGE', KEYS[4], '+', '-', 'COUNT', 1)[1]
for name, value in pairs({
  replid = replid(),
  record = redis.call('MGET', KEYS[1])[1] or '',
  now = now,
  pending = string.format('%d', redis.call('ZCARD', KEYS[3])),
  overdue = string.format('%d', redis.call('ZCOUNT', KEYS[3], '-inf', now)),
  newest = newest and newest[1] or '0-0',
}) do
  reply[#reply + 1] = name
  reply[#reply + 1] = value
end
return reply
