-- The second half of recovery: the writers that were open at hold.lua have ended.
-- Restores the domain records, which follow in KEYS, and raises the shard's floor.
local ticket, announce, records = unpack(cmsgpack.unpack(ARGV[1]))
if shard.state ~= 'held' or shard.replid ~= replid() or format('%d', shard.floor) ~= ticket then return {''} end

if announce then publish('reset', '', '', '') end
for i, record in ipairs(records) do
  local d = domain(KEYS[4 + i])
  d.fingerprint, d.state = record[1], record[2]
  save_domain(KEYS[4 + i])
end
shard.state, shard.floor = 'armed', tonumber(draw())
save_shard()
return {'1'}
