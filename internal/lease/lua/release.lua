-- Frees a lock for its owner. The receipt gives a resent call the same answer.
local LOCK, RECEIPT = KEYS[1], KEYS[2]
local released = redis.call('HGET', LOCK, 'secret') == ARGV[1]
if released then redis.call('DEL', LOCK) end
released = released or redis.call('GET', RECEIPT) == '1'
redis.call('SET', RECEIPT, released and '1' or '0', 'PX', ARGV[2])
return released and {1} or {}
