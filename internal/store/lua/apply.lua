-- Applies a batch: moves its fences, appends its entries, and moves the checkpoint last.
-- KEYS: the four of lib.lua, the events stream, the batch's domain records, then one fence per keyed change.
-- With no owner there is no checkpoint: that is a replay or a manual invalidation.
local owner, from, to, witness, max_len, replay, names, sparse, changes, events = cmsgpack.unpack(ARGV[1])
local EVENTS, FIRST = KEYS[5], 6 + #names
local call, tonumber = redis.call, tonumber

local held = call('HMGET', STATE, 'owner', 'position', 'seq')
if owner ~= '' then
  if held[1] ~= owner then return {'moved'} end
  if held[2] ~= from then return {held[2] == to and 'ok' or 'moved'} end
end
-- Scripts do not roll back: fail on a key of the wrong type before anything is written.
if #changes > 0 then
  call('XLEN', INVALIDATIONS)
  call('ZCARD', PENDING)
end
if #events > 0 then call('XLEN', EVENTS) end

local stored = #KEYS >= FIRST and call('MGET', unpack(KEYS, FIRST)) or {}
local written, slots, count, placeholders = {}, {}, 0, {}
local floors = {}
for d = 1, #names do floors[d] = math.max(shard.floor, domain(KEYS[5 + d]).floor) end

local function advance(raw, d, op, text, version, xid)
  local f = revive(raw, KEYS[5 + d])
  version = blank(version)
  if replay or op == 'invalidate' then
    f.generation = fresh()
    return encode(f)
  end

  local p = f.pending
  -- A version that does not follow from the fence's replaces it.
  local restart = version and ((f.seen and compare(version, f.seen) <= 0) or (f.deleted and op == 'insert'))
  local renew = restart or op == 'delete' or not version or not f.seen
  if op == 'delete' then
    f.version, f.seen, f.deleted = higher(f.version, version), nil, true
  else
    f.version = restart and version or higher(f.version, version)
    f.seen, f.deleted = version, false
  end

  -- The change may be older than the reservation and still carry a higher version, if the row
  -- was re-inserted since. So the xid decides, where there is one.
  if p then
    local own = p.xid and tonumber(p.xid) % 4294967296 == xid
    if own or (not p.xid and op ~= 'delete' and version and p.version and compare(version, p.version) >= 0) then
      release(f, names[d] .. ':' .. text)
      if op == 'delete' then f.version = higher(f.version, p.version) end
      renew = renew or version ~= p.version
    end
  end
  if renew then f.generation = fresh() end
  return encode(f)
end

local seq, at = tonumber(held[3]) or 0, FIRST
for i = 1, #changes, 6 do
  local op, d, text, version, lsn = changes[i], changes[i + 1], changes[i + 2], changes[i + 3], changes[i + 4]
  if op == 'truncate' or op == 'reset' then
    floors[d] = tonumber(draw())
    domain(KEYS[5 + d]).floor = floors[d]
    save_domain(KEYS[5 + d])
  else
    local key = KEYS[at]
    local slot = slots[key]
    local raw = slot and written[slot] or stored[at - FIRST + 1]
    at = at + 1
    if raw or not sparse[d] then
      -- The two common cases, without decoding: a first version, and a short fence that moves forward.
      local value
      local small = not replay and op ~= 'delete' and ZEROS[#version] and tonumber(version)
      if small and small >= 0 then
        if not raw then
          value = fresh() .. ZEROS[#version] .. version
        elseif #raw == 19 then
          local g = sub(raw, 1, 16)
          local number, was = tonumber(g), tonumber(sub(raw, 17))
          if number and was and small > was and number >= floors[d] then value = g .. ZEROS[#version] .. version end
        end
      end
      if not slot then
        count = count + 2
        slot = count
        slots[key], written[slot - 1] = slot, key
      end
      value = value or advance(raw, d, op, text, version, changes[i + 5])
      written[slot] = value
      -- In a sparse domain a placeholder that only gets a new generation stays one.
      if sparse[d] then placeholders[key] = #value == 16 and (placeholders[key] or call('PEXPIRETIME', key)) or nil end
    end
  end
  seq = seq + 1
  if replay then
    call('XADD', INVALIDATIONS, '*', 'seq', format('%d', seq), 'op', op, 'domain', names[d], 'key', text,
      'version', version, 'lsn', lsn, 'replay', '1')
  else
    call('XADD', INVALIDATIONS, '*', 'seq', format('%d', seq), 'op', op, 'domain', names[d], 'key', text,
      'version', version, 'lsn', lsn)
  end
end
if count > 0 then call('MSET', unpack(written)) end
for key, expires in pairs(placeholders) do
  if expires > 0 then call('PEXPIREAT', key, format('%d', expires)) end
end
if #changes > 0 then
  call('HSET', STATE, 'seq', format('%d', seq))
  if max_len ~= '0' then call('XTRIM', INVALIDATIONS, 'MAXLEN', '~', max_len) end
end

for i = 1, #events, 6 do
  local fields = {'id', events[i], 'topic', events[i + 1], 'key', events[i + 2], 'type', events[i + 3],
    'payload', events[i + 4], 'lsn', events[i + 5]}
  if replay then fields[13], fields[14] = 'replay', '1' end
  call('XADD', EVENTS, '*', unpack(fields))
end

if owner ~= '' then
  call('HSET', STATE, 'position', to, 'witness', witness, 'applied_at', format('%d', math.floor(micros() / 1000)))
end
return {'ok'}
