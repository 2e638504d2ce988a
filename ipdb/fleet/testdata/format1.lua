-- A fleet's data. KEYS: state, expiry, stream. ARGV: format, call, its arguments.
-- The fields 'format' and 'head' live among the tallies, so that losing the
-- tallies breaks the chain of entries, and every node notices.
local state, expiry, stream = KEYS[1], KEYS[2], KEYS[3]
local format, call = ARGV[1], ARGV[2]

local meta = redis.call('HMGET', state, 'format', 'head')
if meta[1] and meta[1] ~= format then
  return redis.error_reply('NFTWARDFORMAT ' .. (tonumber(meta[1]) or 0))
end
local head = meta[2]

local function append(frames, backlog)
  head = redis.call('XADD', stream, 'MAXLEN', '~', backlog, '*', 'prev', head or '0-0', 'v1', frames)
  return {'format', format, 'head', head}
end

if call == 'ends' then
  if not head then
    redis.call('HSET', state, unpack(append('', 1000000000)))
  end
  local last = redis.call('XREVRANGE', stream, '+', '-', 'COUNT', 1)[1]
  return {head, last and last[1] or '0-0'}
end

if call == 'scan' then
  local page = redis.call('HSCAN', state, ARGV[3], 'COUNT', 1000)
  local reply, pairs = {page[1]}, page[2]
  for i = 1, #pairs, 2 do
    if pairs[i] ~= 'format' and pairs[i] ~= 'head' then
      reply[#reply + 1] = pairs[i + 1]
    end
  end
  return reply
end

-- publish: backlog, the node's time, then field, frame and time to keep for each tally.
local backlog, first = ARGV[3], 5

-- Pruning comes first, so that it can make room in a full server. It goes by
-- the slower of two clocks, and removes more than the call can add.
local now = math.min(tonumber(ARGV[4]), tonumber(redis.call('TIME')[1]))
local expired = redis.call('ZRANGEBYSCORE', expiry, '-inf', now, 'LIMIT', 0, 256)
if #expired > 0 then
  redis.call('HDEL', state, unpack(expired))
  redis.call('ZREM', expiry, unpack(expired))
end

local function version(frame)
  return frame and tonumber(string.sub(frame, 1, 19)) or 0
end

local fields, keeps = {}, {'GT'}
for i = first, #ARGV, 3 do
  fields[#fields + 1] = ARGV[i]
  keeps[#keeps + 1] = ARGV[i + 2]
  keeps[#keeps + 1] = ARGV[i]
end
local news, saved = {}, {}
for n, old in ipairs(redis.call('HMGET', state, unpack(fields))) do
  local frame = ARGV[first + 3 * n - 2]
  if version(frame) > version(old) then
    news[#news + 1] = frame
    saved[#saved + 1] = fields[n]
    saved[#saved + 1] = frame
  end
end

-- A script that fails is not undone, so the tallies are saved last: the retry
-- then still finds them to be news.
redis.call('ZADD', expiry, unpack(keeps))
if #news > 0 then
  for _, item in ipairs(append(table.concat(news), backlog)) do
    saved[#saved + 1] = item
  end
  redis.call('HSET', state, unpack(saved))
end
return {head or '0-0', tostring(#news)}
