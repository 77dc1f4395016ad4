-- Ends reservations whose transactions are over, each only if it still carries the given token.
local reply = {}
for i, item in ipairs(cmsgpack.unpack(ARGV[1])) do
  local member, token, version, gone = unpack(item)
  local domain_key, key = source(i)
  local f = revive(get(key), domain_key)
  local p = f.pending
  version = blank(version)
  reply[i] = ''

  if not p then
    redis.call('ZREM', PENDING, member)
  elseif p.token == token then
    release(f, member)
    -- The generation stays only if the row is just as it was, or just as reserved.
    local untouched = version == f.version
    local written = version and version == p.version and higher(f.version, version) == version
    if not version or not (untouched or written) then f.generation = fresh() end
    if gone then
      f.version, f.deleted = higher(f.version, p.version), true
    elseif version then
      f.version, f.deleted = version, false
    end
    redis.call('SET', key, encode(f))
    reply[i] = '1'
  end
end
return reply
