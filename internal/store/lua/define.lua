-- Brings the domain records, which follow in KEYS, in line with the catalog. Any change resets the domain.
local changed = {}
for i, record in ipairs(cmsgpack.unpack(ARGV[1])) do
  local fingerprint, state, name, force = unpack(record)
  local key = KEYS[4 + i]
  local d = domain(key)
  if force or d.fingerprint ~= fingerprint or d.state ~= state then
    if get(key) then publish('reset', name, '', '') end
    d.floor, d.fingerprint, d.state = tonumber(draw()), fingerprint, state
    save_domain(key)
    changed[#changed + 1] = name
  end
end

-- Whoever is recovering this shard may have read the older definitions: void its ticket.
if #changed > 0 and shard.state == 'held' then
  shard.floor = tonumber(draw())
  save_shard()
end
return changed
