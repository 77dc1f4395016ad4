-- MGET, led by the replication id that the values were read under.
local reply = redis.call('MGET', unpack(KEYS))
table.insert(reply, 1, replid())
return reply
