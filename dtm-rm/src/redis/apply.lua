-- Applies transactions in their order, each once and with its mark, and releases their keys.
-- ARGV: a count, and for each the Xid, "first" or "again", the id of the database that voted, and
-- the steps. For each it returns a verdict, the position of the step that is refused, and a text.

-- The vote has checked the memory. What is full now may be freed only by this script's releases.
begin_writing()
-- A database that has been emptied has no id, and is taken to be the same one.
local id = redis.call('GET', ID) or ''

-- A mark is the time of the latest repeated attempt or 0, and then any step that failed.
local function mark(xid, is_repeat, failure)
  redis.call('HSET', MARKS, xid, (is_repeat and redis.call('TIME')[1] or '0') .. ' ' .. failure)
end

local held_up = {}
local function apply(xid, is_repeat, voter, steps)
  if id ~= '' and id ~= voter then return { 'elsewhere', 0, '' } end
  local failure = redis.call('HGET', MARKS, xid)
  if failure then
    is_repeat, failure = true, failure:match(' (.*)')
  else
    for _, step in ipairs(steps) do
      if held_up[step.key] then return { 'skipped', 0, '' } end
    end
    local position, refusal = find_refusal(steps)
    if refusal then return { 'refused', position, refusal } end
    failure = ''
    mark(xid, is_repeat, failure)
    for _, step in ipairs(steps) do
      local command = step.command
      local reply = command ~= 'EXPECT' and redis.pcall(command, step.key, unpack(step.arguments))
      if type(reply) == 'table' and reply.err then failure = command .. ' failed: ' .. reply.err end
    end
  end
  mark(xid, is_repeat, failure)
  release(xid)
  return { failure == '' and 'yes' or 'damaged', 0, failure }
end

local verdicts = {}
for position = 1, tonumber(next_argument()) do
  local xid = next_argument()
  local is_repeat = next_argument() == 'again'
  local voter = next_argument()
  local steps = next_steps()
  verdicts[position] = apply(xid, is_repeat, voter, steps)
  if verdicts[position][1] ~= 'yes' and verdicts[position][1] ~= 'damaged' then
    for _, step in ipairs(steps) do held_up[step.key] = true end
  end
end
return verdicts
