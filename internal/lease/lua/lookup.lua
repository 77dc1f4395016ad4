-- Describes a held lock, without its secret. Given a secret, only if that is the owner's.
local held = redis.call('HMGET', KEYS[1], 'secret', 'token', 'acquired')
if not held[1] or (ARGV[1] ~= '' and held[1] ~= ARGV[1]) then return {} end
return {tonumber(held[2]), tonumber(held[3]), redis.call('PEXPIRETIME', KEYS[1])}
