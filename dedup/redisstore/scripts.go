package redisstore

import (
	"strconv"

	"github.com/redis/go-redis/v9"
)

// The client sends a script again when its reply is lost, so each one knows its
// own work by a token. Times are milliseconds by Redis's clock. A reply is a
// list of strings, which is empty for "no".
const prelude = `
local mark, letter, parked, replays, seq = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local id, token = ARGV[1], ARGV[2]
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local function text(n) return string.format('%.0f', n) end
local state, owner, due, attempts, operator = unpack(redis.call('HMGET', mark, 'state', 'owner', 'due_at', 'attempts', 'operator'))

-- A mark whose message is still kept is pending, and does not expire.
local function keep(ms)
	if redis.call('EXISTS', letter) == 1 then
		redis.call('PERSIST', mark)
	else
		redis.call('PEXPIRE', mark, text(ms))
	end
end
`

var (
	claimScript = redis.NewScript(prelude + `
local retention, ttl = tonumber(ARGV[3]), tonumber(ARGV[4])
if state and state ~= 'running' and state ~= 'retrying' then return {state, '0'} end
local mine = state == 'running' and owner == token
if state and not mine and tonumber(due) > now then return {state, text(tonumber(due) - now)} end
attempts = attempts or '0'
local suspect = state == 'running' and not mine and '1' or '0'
redis.call('HSET', mark, 'state', 'running', 'owner', token, 'due_at', text(now + ttl), 'attempts', attempts,
	'marked_at', text(now), 'topic', ARGV[5], 'correlation_id', ARGV[6])
keep(ttl + retention)
return {'won', attempts, suspect}`)

	renewScript = redis.NewScript(prelude + `
local retention, ttl = tonumber(ARGV[3]), tonumber(ARGV[4])
if state ~= 'running' or owner ~= token then return {} end
redis.call('HSET', mark, 'due_at', text(now + ttl))
keep(ttl + retention)
return {'ok'}`)

	settleScript = redis.NewScript(prelude + `
local retention, delay, outcome = tonumber(ARGV[3]), tonumber(ARGV[4]), ARGV[5]
if owner ~= token then return {} end
if state ~= 'running' then return {'ok'} end
if outcome == 'parked' then
	redis.call('HSET', letter, 'head', ARGV[8], 'payload', ARGV[9], 'retention', ARGV[3])
	redis.call('ZADD', parked, redis.call('INCR', seq), id)
	redis.call('ZREM', replays, id)
elseif outcome == 'done' and redis.call('DEL', letter) == 1 then
	redis.call('ZREM', replays, id)
end
redis.call('HSET', mark, 'state', outcome, 'attempts', ARGV[6], 'due_at', text(now + delay), 'marked_at', text(now))
if ARGV[7] ~= '' then redis.call('HSET', mark, 'error', ARGV[7]) end
keep(delay + retention)
return {'ok'}`)

	keepScript = redis.NewScript(prelude + `
if state and state ~= 'running' and state ~= 'retrying' or redis.call('EXISTS', letter) == 1 then return {} end
redis.call('HSET', letter, 'head', ARGV[5], 'payload', ARGV[6], 'retention', ARGV[3])
redis.call('ZADD', replays, text(now + tonumber(ARGV[4])), id)
redis.call('PERSIST', mark)
return {'ok'}`)

	getScript = redis.NewScript(prelude + `
local head, payload = unpack(redis.call('HMGET', letter, 'head', 'payload'))
if not head then return {} end
local reason, at = unpack(redis.call('HMGET', mark, 'error', 'marked_at'))
local replay = redis.call('ZSCORE', replays, id)
return {head, payload, attempts or '0', reason or '', at or '0', replay and text(tonumber(replay) - now) or ''}`)

	replayScript = redis.NewScript(prelude + `
if operator == token then return {'ok'} end
if redis.call('ZREM', parked, id) == 0 then return {} end
redis.call('ZADD', replays, text(now), id)
redis.call('HSET', mark, 'state', 'retrying', 'attempts', '0', 'due_at', text(now), 'marked_at', text(now), 'operator', token)
return {'ok'}`)

	discardScript = redis.NewScript(prelude + `
if operator == token then return {'ok'} end
if redis.call('ZREM', parked, id) == 0 then return {} end
local retention = redis.call('HGET', letter, 'retention')
redis.call('DEL', letter)
redis.call('HSET', mark, 'state', 'discarded', 'marked_at', text(now), 'operator', token)
if retention then keep(tonumber(retention)) end
return {'ok'}`)

	replayedScript = redis.NewScript(prelude + `
if redis.call('EXISTS', letter) == 0 then
	redis.call('ZREM', replays, id)
else
	redis.call('ZADD', replays, 'XX', text(now + tonumber(ARGV[3])), id)
end
return {}`)
)

// number reads an integer that a script wrote.
func number(s string) int64 {
	n, _ := strconv.ParseInt(s, 10, 64)
	return n
}
