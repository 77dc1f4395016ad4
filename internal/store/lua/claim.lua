-- Makes a worker the owner of the checkpoint, if that is still as the worker read it.
local expected_epoch, expected_position, fields, reset = unpack(cmsgpack.unpack(ARGV[1]))
local held = redis.call('HMGET', STATE, 'epoch', 'position', 'owner')
if held[3] == fields.owner then return {'ok'} end
if (held[1] or '') ~= expected_epoch or (held[2] or '') ~= expected_position then return {'moved'} end

if reset then
  -- A shard that is not armed gets its floor and its reset entry when it is.
  if shard.state == 'armed' then
    publish('reset', '', '', '')
    shard.floor = tonumber(draw())
    save_shard()
  end
end
for name, value in pairs(fields) do
  redis.call('HSET', STATE, name, value)
end
return {'ok'}
