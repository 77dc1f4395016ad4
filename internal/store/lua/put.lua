-- Set and Remove for a domain with no table. Redis allocates the version.
local name, text, sources, payload, ttl_ms, remove = unpack(cmsgpack.unpack(ARGV[1]))
local domain_key, key = source(1)
local ENTRY, RECEIPT = KEYS[7], KEYS[8]

-- A resent call must not undo a later Set.
local receipt = get(RECEIPT)
if receipt then return {match(receipt, '^(%d+):(.*)$')} end
if shard.state ~= 'armed' or shard.replid ~= replid() or domain(domain_key).state ~= 'open' then return {} end

local f = revive(get(key), domain_key)
f.version, f.deleted = successor(f.version or '0') or '1', remove
if remove then f.generation = fresh() end
publish(remove and 'delete' or 'update', name, text, f.version)
redis.call('SET', key, encode(f))
local stamp = f.generation .. ':' .. f.version
if remove then
  redis.call('DEL', ENTRY)
else
  redis.call('SET', ENTRY, sources .. '|' .. stamp .. '|' .. payload, 'PX', ttl_ms)
end
redis.call('SET', RECEIPT, stamp, 'PX', 60000)
return {f.generation, f.version}
