-- Bounds both streams by length and age. Events stay until every consumer group has acknowledged them.
local max_len, max_age_ms = unpack(cmsgpack.unpack(ARGV[1]))
local EVENTS, STEP = KEYS[5], 5000

local function earlier(a, b)
  if not a or not b then return a or b end
  local a_ms, a_n = match(a, '(%d+)-(%d+)')
  local b_ms, b_n = match(b, '(%d+)-(%d+)')
  local order = a_ms == b_ms and compare(a_n, b_n) or compare(a_ms, b_ms)
  return order <= 0 and a or b
end

-- The oldest id that some group still needs.
local function needed()
  local oldest
  for _, flat in ipairs(redis.call('XINFO', 'GROUPS', EVENTS)) do
    local group = {}
    for i = 1, #flat, 2 do group[flat[i]] = flat[i + 1] end
    oldest = earlier(oldest, group['last-delivered-id'])
    if group.pending > 0 then oldest = earlier(oldest, redis.call('XPENDING', EVENTS, group.name)[2]) end
  end
  return oldest
end

local removed = 0
local function trim(stream, keep_from)
  local excess = math.min(redis.call('XLEN', stream) - max_len, STEP)
  if excess > 0 then
    local bound = keep_from and {'MINID', keep_from} or {'MAXLEN', max_len}
    removed = removed + redis.call('XTRIM', stream, bound[1], '~', bound[2], 'LIMIT', format('%d', excess))
  end
  if max_age_ms ~= '0' then
    local cutoff = earlier(format('%d-0', math.max(math.floor(micros() / 1000) - max_age_ms, 0)), keep_from)
    local step = redis.call('XTRIM', stream, 'MINID', '~', cutoff, 'LIMIT', STEP)
    -- '~' leaves the node that straddles the cutoff. Once it is all that is left, finish exactly.
    removed = removed + (step > 0 and step or redis.call('XTRIM', stream, 'MINID', cutoff))
  end
end

trim(INVALIDATIONS)
if redis.call('EXISTS', EVENTS) == 1 then trim(EVENTS, needed()) end
return {format('%d', removed), format('%d', redis.call('XLEN', EVENTS))}
