-- A tenant's use of the last minute, over all replicas. window.py has the rules.
--
-- KEYS[1]  hash: "<second>" -> "<requests> <tokens>"
-- ARGV     to refund: second, tokens
--          to book:   requests, tokens, their two limits, patience in seconds, the span
-- Times are on Redis's clock.

local function read(value)
  local requests, tokens = string.match(value or '0 0', '(%d+) (%d+)')
  return tonumber(requests), tonumber(tokens)
end
local function add(second, more_requests, more_tokens)
  local requests, tokens = read(redis.call('HGET', KEYS[1], second))
  local value = string.format('%.0f %.0f', requests + more_requests, math.max(0, tokens + more_tokens))
  redis.call('HSET', KEYS[1], second, value)
end

if #ARGV == 2 then
  if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 1 then add(ARGV[1], 0, -ARGV[2]) end
  return
end

local time, span = redis.call('TIME'), tonumber(ARGV[6])
local now = time[1] + time[2] / 1000000
local entries, live, requests, tokens = redis.call('HGETALL', KEYS[1]), {}, 0, 0
for at = 1, #entries, 2 do
  if entries[at] + span > now then
    local use = {tonumber(entries[at]), read(entries[at + 1])}
    live[#live + 1], requests, tokens = use, requests + use[2], tokens + use[3]
  else
    redis.call('HDEL', KEYS[1], entries[at])
  end
end
table.sort(live, function(a, b) return a[1] < b[1] end)

local extra_requests = requests + ARGV[1] - ARGV[3]
local extra_tokens = tokens + math.min(ARGV[2], ARGV[4]) - ARGV[4]
local start, last = now, #live > 0 and live[#live][1] or now - span
for _, use in ipairs(live) do
  if extra_requests <= 0 and extra_tokens <= 0 then break end
  extra_requests, extra_tokens, start = extra_requests - use[2], extra_tokens - use[3], use[1] + span
end
local booked, second = start - now <= tonumber(ARGV[5]), math.floor(start)
if booked then
  add(second, ARGV[1], ARGV[2])
  requests, tokens, last = requests + ARGV[1], tokens + ARGV[2], math.max(last, second)
  redis.call('EXPIREAT', KEYS[1], last + span)
end
local function ms(seconds) return math.ceil(1000 * seconds) end
return {booked and 1 or 0, ms(start - now), second, requests, tokens, ms(last + span - now)}
