-- What a writer does after COMMIT: end its reservations, and fill L2 with the rows as written.
local token, items = unpack(cmsgpack.unpack(ARGV[1]))
local reply = {}

for i, item in ipairs(items) do
  local member, reserved_generation, version, deleted, fills = unpack(item)
  local domain_key, key = source(i)
  local f = revive(get(key), domain_key)
  version = blank(version)
  local plain = version and not deleted

  if f.pending and f.pending.token == token then
    -- A fence already past the version cannot tell this write from what came before it. Nor can one
    -- whose reservation lost its version below a floor.
    local unclear = not plain or f.pending.version ~= version or (f.version and compare(f.version, version) > 0)
    release(f, member)
    if unclear then f.generation = fresh() end
    f.version, f.deleted = version, deleted
  elseif not (plain and f.generation == reserved_generation and f.version and compare(f.version, version) >= 0) then
    -- Someone else ended the reservation, or Redis lost it, and the fence does not prove that it covers this write.
    f.generation = fresh()
  end
  redis.call('SET', key, encode(f))

  local current = plain and f.generation == reserved_generation and f.version == version and not f.pending
  if current then
    for _, entry in ipairs(fills) do
      fill(KEYS[entry[1]], entry[2], entry[3])
    end
  end
  reply[i] = current and '1' or ''
end
return reply
