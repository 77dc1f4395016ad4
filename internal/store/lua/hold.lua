-- The first half of recovery from data loss: notes that the shard is not to be trusted.
-- Returns the ticket that arm.lua asks for, or nothing if the shard is sound.
local count, force = unpack(cmsgpack.unpack(ARGV[1]))
local id = replid()
if id == '' then return redis.error_reply('NOREPLID') end
if shard.count and shard.count ~= count and not force then return {'outdated', shard.count} end

if force or shard.replid ~= id then
  shard = {count = count, state = 'held', replid = id, floor = tonumber(draw())}
  save_shard()
end
if shard.state == 'armed' then return {'armed'} end
return {'held', format('%d', shard.floor)}
