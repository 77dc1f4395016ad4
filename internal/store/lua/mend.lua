-- The patrol's repair: sets a fence from its row, if the fence is still exactly as the patrol read it.
local reply = {}
for i, item in ipairs(cmsgpack.unpack(ARGV[1])) do
  local name, text, expected, version, announce = unpack(item)
  local domain_key, key = source(i)
  local raw = get(key)
  reply[i] = ''
  if (raw or '') == expected then
    local f = revive(raw, domain_key)
    f.generation, f.seen, f.deleted = fresh(), nil, version == ''
    f.version = blank(version) or f.version
    if announce then publish('invalidate', name, text, version) end
    redis.call('SET', key, encode(f))
    reply[i] = '1'
  end
end
return reply
