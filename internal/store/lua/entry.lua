-- An entry is "<sources>|<generation>:<version>,...|<payload>".
local function stamps(entry)
  local sources, list = match(entry, '^(%x+)|([%d:,-]+)|')
  local parsed = {}
  for g, version in string.gmatch(list or '', '(%d+):(%-?%d*)') do
    parsed[#parsed + 1] = {generation = tonumber(g), version = version ~= '-' and blank(version) or nil}
  end
  return sources, parsed
end

-- Stores entry unless the one in place is newer in a source. The caller has checked the first against its fence.
local function fill(key, entry, ttl_ms)
  local old = get(key)
  if old then
    local old_sources, old_stamps = stamps(old)
    local sources, new_stamps = stamps(entry)
    if sources == old_sources and #old_stamps == #new_stamps and old_stamps[1].generation == new_stamps[1].generation then
      for i = 2, #new_stamps do
        local was, is = old_stamps[i], new_stamps[i]
        if was.generation > is.generation then return false end
        if was.generation == is.generation and higher(is.version, was.version) ~= is.version then return false end
      end
    end
  end
  redis.call('SET', key, entry, 'PX', ttl_ms)
  return true
end
