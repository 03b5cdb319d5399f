-- Reads some records, a range of records, a page of the log, or a whole partition,
-- at one instant.
local call = redis.call

if ARGV[1] == 'partition' then
  return {call('HGETALL', KEYS[1]), call('LRANGE', KEYS[2], 0, -1)}
end

if ARGV[1] == 'events' then
  local log, after, limit = KEYS[1], tonumber(ARGV[2]), tonumber(ARGV[3])
  local trimmed = tonumber(call('LINDEX', log, 0)) or 0
  local held = math.max(call('LLEN', log) - 1, 0)
  local skip = math.max(after - trimmed, 0)
  local page = {}
  if limit > 0 and skip < held then
    page = call('LRANGE', log, skip + 1, math.min(skip + limit, held))
  end
  return {trimmed, trimmed + held, page}
end

-- Returns the values of keys[first] and the keys that follow. With a positive budget, it stops
-- after the record that uses the budget up. Sizes are not known beforehand, so it then reads
-- in steps, which grow for as long as the records are small.
local function values(keys, first, budget)
  local VERSION_BYTES = 8
  local found, largest, step, longest = {}, 1, 4, 128
  -- Lua passes only so many values to one call.
  if budget <= 0 then budget, step, longest = math.huge, 2000, 2000 end
  while first + #found <= #keys do
    local from = first + #found
    for i, value in ipairs(call('HMGET', KEYS[1], unpack(keys, from, math.min(from + step - 1, #keys)))) do
      found[#found + 1] = value
      local size = #keys[from + i - 1] + (value and math.max(#value - VERSION_BYTES, 0) or 0)
      budget, largest = budget - size, math.max(largest, size)
      if budget <= 0 then return found end
    end
    step = math.min(4 * step, longest, math.ceil(budget / largest))
  end
  return found
end

if ARGV[1] == 'some' then
  return values(ARGV, 3, tonumber(ARGV[2]))
end

local keys = call(ARGV[1], KEYS[2], ARGV[2], ARGV[3], 'LIMIT', 0, ARGV[4])
return {keys, values(keys, 1, tonumber(ARGV[5]))}
