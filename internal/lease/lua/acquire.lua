-- Grants a free lock. A resent call finds its own secret, and gets the same answer.
local LOCK, RECEIPT, COUNTER = KEYS[1], KEYS[2], KEYS[3]
local secret, ttl_ms = ARGV[1], ARGV[2]

local held = redis.call('HMGET', LOCK, 'secret', 'token', 'acquired')
if held[1] == secret then return {tonumber(held[2]), tonumber(held[3]), redis.call('PEXPIRETIME', LOCK)} end
-- A receipt means that the caller has given this attempt up.
if held[1] or redis.call('EXISTS', RECEIPT) == 1 then return {} end

-- The clock keeps tokens rising after Redis has lost the counter. 15 digits are exact in Lua.
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local token = math.max((tonumber(redis.call('GET', COUNTER)) or 0) + 1, now * 100)
if token > 999999999999999 then return {-1, 0, 0} end

local text = string.format('%d', token)
redis.call('SET', COUNTER, text)
redis.call('HSET', LOCK, 'secret', secret, 'token', text, 'acquired', string.format('%d', now))
redis.call('PEXPIREAT', LOCK, string.format('%d', now + ttl_ms))
return {token, now, now + ttl_ms}
