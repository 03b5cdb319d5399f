-- Makes sure that no commit to a partition can stop half way, and then creates
-- the keys that it lacks. The reply is its count of commits, or an error.
local records, index, log, recent = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local channel, durability = ARGV[1], ARGV[2]

local needs = {
  {'HMGET', records, ''}, {'HSET', records, '', ''}, {'HDEL', records, ''}, {'HGETALL', records},
  {'ZADD', index, 0, ''}, {'ZREM', index, ''}, {'ZRANGEBYLEX', index, '-', '+'}, {'ZREVRANGEBYLEX', index, '+', '-'},
  {'ZADD', recent, 0, ''}, {'ZSCORE', recent, ''}, {'ZREMRANGEBYSCORE', recent, 0, 0},
  {'RPUSH', log, ''}, {'LPUSH', log, ''}, {'LTRIM', log, 0, 0}, {'LINDEX', log, 0}, {'LLEN', log}, {'LRANGE', log, 0, 0},
  {'SPUBLISH', channel, ''}, {'SSUBSCRIBE', channel}, {'SUNSUBSCRIBE', channel}, {'PING'}, {'MULTI'}, {'EXEC'},
}
if durability ~= 'memory' then needs[#needs + 1] = {'WAIT', '0', '0'} end
-- Asking about a command that the server does not have is an error.
if durability == 'all' and pcall(redis.acl_check_cmd, 'WAITAOF', '0', '0', '0') then
  needs[#needs + 1] = {'WAITAOF', '0', '0', '0'}
end
for _, need in ipairs(needs) do
  if not redis.acl_check_cmd(unpack(need)) then
    return redis.error_reply('NOPERM the user may not run ' .. need[1] .. ' ' .. (need[2] or ''))
  end
end

-- Each of these fails on a key of another type.
local count = redis.call('HMGET', records, '')[1]
local indexed = redis.call('ZSCORE', index, '')
local logged = redis.call('LLEN', log) > 0
local remembers = redis.call('ZSCORE', recent, '')

-- A gateway must be able to start on a full Redis. See passMaxmemory in commit.lua.
if not (count and indexed and logged and remembers) then redis.call('ZREM', recent, '-') end
if not count then redis.call('HSET', records, '', '0') end
if not indexed then redis.call('ZADD', index, 0, '') end
if not logged then redis.call('RPUSH', log, '0') end
if not remembers then redis.call('ZADD', recent, '+inf', '') end
return tonumber(count) or 0
