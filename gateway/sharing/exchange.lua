-- One round trip of one replica: write its entries, and read those that others changed.
--
-- KEYS[1]  hash:       "<replica> <subject>" -> "<grown at> <peak tokens> <sequences> <payload>"
-- KEYS[2]  sorted set: the same fields, scored by when they were last written
-- ARGV     replica, cursor, lease, then for each write: subject, "<peak> <sequences> <payload>",
--          spare tokens, spare sequences. The spares are empty unless the write adds requests.
-- Times are microseconds on Redis's clock.

local me, cursor, lease = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local function digits(number) return string.format('%.0f', number) end

if now < cursor then -- The clock went back, as it can on a failover.
  redis.call('DEL', KEYS[1], KEYS[2])
end
for _, field in ipairs(redis.call('ZRANGEBYSCORE', KEYS[2], '-inf', digits(now - lease))) do
  redis.call('HDEL', KEYS[1], field)
  redis.call('ZREM', KEYS[2], field)
end

local changes, unseen = {}, {}
local recent = redis.call('ZRANGEBYSCORE', KEYS[2], digits(cursor), '+inf', 'WITHSCORES')
for i = 1, #recent, 2 do
  local replica, subject = string.match(recent[i], '^(%S+) (.*)$')
  local value = replica ~= me and redis.call('HGET', KEYS[1], recent[i])
  if value then
    changes[#changes + 1] = { recent[i], recent[i + 1], value }
    local grown_at, peak, sequences = string.match(value, '^(%d+) (%d+) (%d+) ')
    if tonumber(grown_at) >= cursor then
      local sum = unseen[subject] or { 0, 0 }
      unseen[subject] = { sum[1] + peak, sum[2] + sequences }
    end
  end
end

local refused = {}
for i = 4, #ARGV, 4 do
  local subject, grows = ARGV[i], ARGV[i + 2] ~= ''
  local field, rivals = me .. ' ' .. subject, unseen[subject]
  -- The writer checked the fit without these requests. It stands only if there is room for all.
  if grows and rivals and (rivals[1] > tonumber(ARGV[i + 2]) or rivals[2] > tonumber(ARGV[i + 3])) then
    refused[#refused + 1] = subject
  else
    local before = redis.call('HGET', KEYS[1], field)
    local grown_at = (grows or not before) and digits(now) or string.match(before, '^%d+')
    redis.call('HSET', KEYS[1], field, grown_at .. ' ' .. ARGV[i + 1])
    redis.call('ZADD', KEYS[2], digits(now), field)
  end
end
if #ARGV > 3 then
  redis.call('PEXPIRE', KEYS[1], digits(2 * lease / 1000))
  redis.call('PEXPIRE', KEYS[2], digits(2 * lease / 1000))
end
return { digits(now), refused, changes }
