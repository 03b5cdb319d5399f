-- Applies one commit. Redis does not undo a script that stops half way, so all
-- that can refuse the commit comes before its first write.
--
-- The reply is the partition's count of commits, or one of these.
local CONFLICT, FORGOTTEN = -1, -2
local records, index, log, recent = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local call, A = redis.call, ARGV
local id, versions = A[1], A[2]
local mustWrite, whenFull, remember, sentAfter, trim, checks, puts, fresh, deletes, events, hints =
  struct.unpack('>BBI4i8I8I4I4I4I4I4I4', A[3])

-- The remaining arguments, in order. The checks and the puts each begin with the
-- field that counts commits, so that one call covers both.
local checksAt = 4
local putsAt = checksAt + 1 + checks
local deletesAt = putsAt + 2 + 2 * puts
local eventsAt = deletesAt + deletes
local hintsAt = eventsAt + events

-- Lua passes only so many values to one call.
local STEP = 2000
local function each(command, key, list, from, past)
  for i = from, past - 1, STEP do
    call(command, key, unpack(list, i, math.min(i + STEP, past) - 1))
  end
end

local count, passed = 0, true
for from = 0, checks, STEP do
  local found = call('HMGET', records, unpack(A, checksAt + from, checksAt + math.min(from + STEP - 1, checks)))
  for i = 1, #found do
    local n = from + i - 1
    if n == 0 then
      count = tonumber(found[1]) or 0
    elseif (found[i] and found[i]:sub(1, 8) or '\0\0\0\0\0\0\0\0') ~= versions:sub(8 * n - 7, 8 * n) then
      passed = false
    end
  end
end

-- A full Redis refuses only a script's first write, and never a removal. This
-- one removes nothing, and lets the writes that follow it pass.
local function passMaxmemory() call('ZREM', recent, '-') end

-- A wait for replicas covers only the connection's own last write.
local function unchanged()
  if mustWrite == 1 then
    passMaxmemory()
    call('HSET', records, '', string.format('%d', count))
  end
  return count
end

local changes = puts + deletes + events + trim > 0
local forgotten = changes and sentAfter >= 0 and count - sentAfter > remember
if not passed or forgotten then
  if call('ZSCORE', recent, id) then return unchanged() end
  return forgotten and FORGOTTEN or CONFLICT
end

if changes then
  if whenFull == 1 then passMaxmemory() end
  local counted = string.format('%d', count + 1)
  if call('ZADD', recent, 'NX', counted, id) == 0 then return unchanged() end
  count = count + 1
  if count % 64 == 0 then call('ZREMRANGEBYSCORE', recent, '-inf', string.format('%d', count - remember)) end

  A[putsAt + 1] = counted
  each('HSET', records, A, putsAt, deletesAt)
  if fresh > 0 then
    local members = {}
    for i = 1, fresh do
      members[2 * i - 1], members[2 * i] = '0', A[putsAt + 2 * i]
    end
    each('ZADD', index, members, 1, 2 * fresh + 1)
  end
  each('HDEL', records, A, deletesAt, eventsAt)
  each('ZREM', index, A, deletesAt, eventsAt)

  if trim > 0 then
    local trimmed = tonumber(call('LINDEX', log, 0)) or 0
    if trim > trimmed then
      call('LTRIM', log, string.format('%d', trim - trimmed + 1), -1)
      call('LPUSH', log, string.format('%d', trim))
    end
  end
  if events > 0 then
    local first = math.min(events, STEP)
    -- The list is missing if Redis has restarted without its data.
    if call('RPUSH', log, unpack(A, eventsAt, eventsAt + first - 1)) == first then call('LPUSH', log, '0') end
    each('RPUSH', log, A, eventsAt + first, hintsAt)
  end
else
  unchanged()
end

for i = hintsAt, hintsAt + 2 * hints - 1, 2 do
  redis.pcall('SPUBLISH', A[i], A[i + 1])
end
return count
