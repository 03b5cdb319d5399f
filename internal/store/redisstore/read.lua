-- Reads a range of records, a page of the log, or a whole partition, at one instant.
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

local records, index = KEYS[1], KEYS[2]
local keys = call(ARGV[1], index, ARGV[2], ARGV[3], 'LIMIT', 0, ARGV[4])
local reply = {keys}
for from = 1, #keys, 2000 do
  reply[#reply + 1] = call('HMGET', records, unpack(keys, from, math.min(from + 1999, #keys)))
end
return reply
