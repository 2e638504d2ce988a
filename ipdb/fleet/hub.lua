-- A fleet's data. KEYS: state, expiry, stream, size. ARGV: format, call, its arguments.
-- The fields 'format' and 'head' live among the tallies, so that losing the
-- tallies breaks the chain of entries, and every node notices.
local state, expiry, stream, size = unpack(KEYS)
local format, call = ARGV[1], ARGV[2]

local meta = redis.call('HMGET', state, 'format', 'head')
if meta[1] and meta[1] ~= format then
  return redis.error_reply('NFTWARDFORMAT ' .. (tonumber(meta[1]) or 0))
end
local head = meta[2]

-- append adds an entry, and trims the stream to a length: '=' exactly, or '~' roughly.
local function append(frames, how, length)
  head = redis.call('XADD', stream, 'MAXLEN', how, length, '*', 'prev', head or '0-0', 'v1', frames)
  return {'format', format, 'head', head}
end

local function last_id()
  local last = redis.call('XREVRANGE', stream, '+', '-', 'COUNT', 1)[1]
  return last and last[1] or '0-0'
end

-- measure goes back from the newest entry to the one with an id, or to the start.
-- It returns the bytes and the number of the entries, and whether limit stopped it first.
local function measure(id, limit)
  local bytes, count, from = 0, 0, '+'
  repeat
    local page = redis.call('XREVRANGE', stream, from, '-', 'COUNT', 16)
    for _, entry in ipairs(page) do
      if entry[1] == id then
        return bytes, count, false
      end
      local total = bytes + 16 -- for the id and the lengths
      for _, text in ipairs(entry[2]) do
        total = total + #text
      end
      if total > limit then
        return bytes, count, true
      end
      bytes, count, from = total, count + 1, '(' .. entry[1]
    end
  until #page < 16
  return bytes, count, false
end

-- trim cuts a stream of more than limit bytes down to half of that. It measures
-- the entries itself, because nodes of the first release keep no account.
local function trim(limit)
  local known = redis.call('HMGET', size, 'bytes', 'last')
  local bytes, over = tonumber(known[1]) or 0, false
  if known[2] ~= last_id() then
    local added, _
    added, _, over = measure(known[2], limit)
    bytes = bytes + added
  elseif bytes <= limit then
    return
  end
  -- A full server refuses only a script's first write, and never a deletion.
  redis.call('HDEL', size, 'bytes')
  if over or bytes > limit then
    local count
    bytes, count, over = measure(nil, limit / 2)
    if over then -- an empty entry does it, since a node need not have the right to XTRIM
      redis.call('HSET', state, unpack(append('', '=', count + 1)))
    end
  end
  redis.call('HSET', size, 'bytes', bytes, 'last', last_id())
end

-- prune goes by the slower of two clocks, and removes more than a call can add.
local function prune(node_time)
  local now = math.min(tonumber(node_time), tonumber(redis.call('TIME')[1]))
  local expired = redis.call('ZRANGEBYSCORE', expiry, '-inf', now, 'LIMIT', 0, 256)
  if #expired > 0 then
    redis.call('HDEL', state, unpack(expired))
    redis.call('ZREM', expiry, unpack(expired))
  end
end

-- ends: the most bytes for the stream; in a full server also the node's time.
if call == 'ends' then
  trim(tonumber(ARGV[3]))
  if ARGV[4] then
    prune(ARGV[4])
  end
  if not head then
    redis.call('HSET', state, unpack(append('', '~', 1000000000)))
  end
  return {head, last_id()}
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

-- A full server refuses this write. After a deletion it would take all the rest.
redis.call('HSET', state, 'format', format)
prune(ARGV[4])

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
  for _, item in ipairs(append(table.concat(news), '~', backlog)) do
    saved[#saved + 1] = item
  end
  redis.call('HSET', state, unpack(saved))
end
return {head or '0-0', tostring(#news)}
