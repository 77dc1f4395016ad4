-- What a reader does after it loaded: repair each fence from the row, then fill L2.
-- An item's "was" fields are the fence as read before the load.
local items = cmsgpack.unpack(ARGV[1])
local reply = {}

local function repair(f, member, was_version, was_token, found, loaded)
  local unmoved = f.version and f.version == was_version
  if not found then
    if not unmoved or f.deleted then return 'none' end
    f.generation, f.deleted = fresh(), true
    return 'gone'
  end
  if not loaded then
    return f.version == was_version and 'none' or 'stale'
  end
  if f.version and compare(loaded, f.version) < 0 then
    if not unmoved then return 'stale' end
    f.generation, f.version, f.deleted = fresh(), loaded, false
    return 'lowered'
  end
  local outcome = 'none'
  if f.version ~= loaded then
    outcome = f.version and 'raised' or 'recorded'
    f.version, f.deleted = loaded, false
  end
  -- Only a row read after the reservation was made can prove that its writer committed.
  local p = f.pending
  if p and p.token == was_token and p.version and compare(loaded, p.version) >= 0 then
    release(f, member)
    outcome = 'finalized'
  end
  return outcome
end

for i, item in ipairs(items) do
  local member, was_generation, was_version, was_token, found, loaded, ttl_ms, entry_index, entry = unpack(item)
  local domain_key, key = source(i)
  local f, missing = revive(get(key), domain_key)
  local outcome, current = 'stale', false
  if not missing and f.generation == was_generation then
    outcome = repair(f, member, blank(was_version), was_token, found, blank(loaded))
    if outcome ~= 'none' and outcome ~= 'stale' then
      redis.call('SET', key, encode(f))
    elseif found then
      -- A placeholder must outlive the entries built on it. GT leaves a lasting fence alone.
      redis.call('PEXPIRE', key, ttl_ms, 'GT')
    end
    current = found and outcome ~= 'stale' and f.generation == was_generation and not f.pending
  end
  if current and entry_index > 0 then current = fill(KEYS[entry_index], entry, ttl_ms) end
  reply[#reply + 1] = outcome
  reply[#reply + 1] = current and '1' or ''
end
return reply
