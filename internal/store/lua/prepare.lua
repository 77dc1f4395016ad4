-- What a reader does before it loads: make sure that each source has a generation, and fetch L2 entries.
-- Entries follow the sources in KEYS.
local count, placeholder_ms, refresh_ms = unpack(cmsgpack.unpack(ARGV[1]))
local id = replid()
local armed = shard.state == 'armed' and shard.replid == id
local reply = {id, get(RECORD)}

for i = 1, count do
  local domain_key, key = source(i)
  local raw = get(key)
  if armed and domain(domain_key).state == 'open' then
    local f, missing = revive(raw, domain_key)
    if missing then
      raw = encode(f)
      if f.pending then
        redis.call('SET', key, raw)
      else
        redis.call('SET', key, raw, 'PX', placeholder_ms)
      end
    elseif refresh_ms ~= '0' then
      -- A placeholder must outlive the entries built on it, which may be in another shard.
      redis.call('PEXPIRE', key, refresh_ms, 'GT')
    end
  end
  reply[#reply + 1] = get(domain_key)
  reply[#reply + 1] = raw
end

for i = 5 + 2 * count, #KEYS do
  local entry = get(KEYS[i])
  if entry and refresh_ms ~= '0' then redis.call('PEXPIRE', KEYS[i], refresh_ms, 'GT') end
  reply[#reply + 1] = entry
end
return reply
