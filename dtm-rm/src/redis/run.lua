-- Checks a transaction's steps, and unless asked only for that, applies them.
-- KEYS: the marks, a key that is never set, the database's id, and then the key of each step.
-- ARGV: "check", "first" or "again"; the Xid; the id of the database that voted; then each step's
-- command, count and arguments.
-- It returns a number and a text. The number is 0 if all is well, and after a check the text is then
-- the database's id. It is -1 if a write failed among others, or that of a step that is refused.
local mode, xid, voter = ARGV[1], ARGV[2], ARGV[3]
local TYPES = {
  INCRBY = 'string', HSET = 'hash', HDEL = 'hash', SADD = 'set', SREM = 'set', RPUSH = 'list',
  XADD = 'stream',
}

local function each(visit)
  local at = 4
  for step = 1, #KEYS - 3 do
    local last = at + 1 + tonumber(ARGV[at + 1])
    local problem = visit(ARGV[at], KEYS[step + 3], unpack(ARGV, at + 2, last))
    if problem then return { step, problem } end
    at = last + 1
  end
end

-- A mark is the time of the latest repeated attempt or 0, and then any step that failed.
local function mark(failure)
  local time = mode == 'again' and redis.call('TIME')[1] or '0'
  redis.call('HSET', KEYS[1], xid, time .. ' ' .. failure)
  return failure == '' and { 0, '' } or { -1, failure }
end

-- A database that has been emptied has no id, and is taken to be the same one.
local id = redis.call('GET', KEYS[3]) or ''
if mode ~= 'check' and id ~= '' and id ~= voter then
  return redis.error_reply('ELSEWHERE the connection now reaches another database; point it back')
end

local applied = mode ~= 'check' and redis.call('HGET', KEYS[1], xid)
if applied then
  mode = 'again'
  return mark(applied:match(' (.*)'))
end

-- This changes nothing, and fails on a replica or a server that is out of memory.
redis.call('SETRANGE', KEYS[2], 0, '')

local types, values, writes = {}, {}, false
local refusal = each(function(command, key, ...)
  local argument = ...
  if command == 'EXPECT' then
    if mode == 'check' and redis.pcall('GET', key) ~= (argument or false) then
      return 'it does not hold the expected value'
    end
    return
  end
  writes = true
  if not redis.acl_check_cmd(command, key, ...) then
    return 'the user lacks the right'
  end
  local found, needed = types[key] or redis.call('TYPE', key).ok, TYPES[command]
  if needed and found ~= 'none' and found ~= needed then
    return 'it holds a ' .. found .. ', not a ' .. needed
  end
  if command == 'INCRBY' then
    local value = values[key] or found == 'none' and '0' or redis.call('GET', key)
    local whole = type(value) == 'number' or value == '0' or value:match('^-?[1-9]%d*$')
    if not whole or math.max(math.abs(value), math.abs(value + argument)) > 9.2e18 then
      return 'it holds no integer, or would overflow'
    end
    values[key] = value + argument
  elseif command == 'SET' or command == 'DEL' then
    needed, values[key] = argument and 'string' or 'none', argument
  end
  types[key] = needed or found
end)
if refusal then return refusal end

if mode == 'check' then
  for _, call in ipairs { { 'HGET', KEYS[1], xid }, { 'HSET', KEYS[1], xid, '' }, { 'TIME' } } do
    if writes and not redis.acl_check_cmd(unpack(call)) then
      return redis.error_reply('NOPERM the user lacks the right to ' .. call[1] ..
        ', which the mark of an applied transaction needs; grant it')
    end
  end
  local found = writes and redis.call('TYPE', KEYS[1]).ok or 'none'
  if found ~= 'none' and found ~= 'hash' then
    return redis.error_reply('WRONGTYPE ' .. KEYS[1] .. ' must be a hash; delete it')
  end
  return { 0, id }
end

mark('')
local failure = ''
each(function(command, key, ...)
  local reply = command ~= 'EXPECT' and redis.pcall(command, key, ...)
  if type(reply) == 'table' and reply.err then failure = command .. ' failed: ' .. reply.err end
end)
return mark(failure)
