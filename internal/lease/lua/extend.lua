-- Restarts the lease of the lock's owner.
local held = redis.call('HMGET', KEYS[1], 'secret', 'token', 'acquired')
if held[1] ~= ARGV[1] then return {} end
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return {tonumber(held[2]), tonumber(held[3]), redis.call('PEXPIRETIME', KEYS[1])}
