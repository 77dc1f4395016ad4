-- Reserves all of the keys or none. The writer holds each existing row's lock, so what it observed is the truth.
local count, token, xid, lease_ms, snapshot_max, open_xids, items = unpack(cmsgpack.unpack(ARGV[1]))
if shard.count and shard.count ~= count then return {'outdated'} end

local function ended(other)
  if not other or compare(other, snapshot_max) >= 0 then return false end
  for _, open in ipairs(open_xids) do
    if open == other then return false end
  end
  return true
end

local fences = {}
for i, item in ipairs(items) do
  local member, fingerprint, versioned, observed, at_least = unpack(item)
  local domain_key, key = source(i)
  local recorded = domain(domain_key).fingerprint
  if recorded ~= '' and recorded ~= fingerprint then return {'outdated'} end

  local f = revive(get(key), domain_key)
  local p = f.pending
  if p and p.token ~= token then
    -- A snapshot does not list its own transaction as open.
    if p.xid == xid or not ended(p.xid) then return {'conflict', member} end
    -- Whatever the earlier writer did is not in the fence yet.
    f.generation = fresh()
    if observed == '' then f.version = higher(f.version, p.version) end
  end
  local version
  if versioned then
    observed = blank(observed)
    if observed and f.version and compare(f.version, observed) > 0 then
      f.generation, f.version, f.deleted = fresh(), observed, false
    end
    version = successor(observed or f.version or '0')
    if not version then return {'overflow', member} end
    version = higher(version, blank(at_least))
  end
  f.pending = {version = version, token = token, xid = blank(xid)}
  fences[i] = f
end

local deadline = format('%d', math.floor(micros() / 1000) + lease_ms)
local reply = {'ok'}
for i, f in ipairs(fences) do
  local _, key = source(i)
  f.pending.deadline = deadline
  redis.call('ZADD', PENDING, deadline, items[i][1])
  redis.call('SET', key, encode(f))
  reply[#reply + 1] = f.generation
  reply[#reply + 1] = f.pending.version or ''
end
return reply
