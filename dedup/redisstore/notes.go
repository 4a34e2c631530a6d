package redisstore

import (
	"context"

	"github.com/redis/go-redis/v9"

	"github.com/onceward/onceward/internal/work/probation"
)

func (b backend) Court(group string) probation.Court {
	return probation.Court{Turns: b.turns, Notes: notes{b, group}}
}

// notes implements probation.Notes for one group.
type notes struct {
	backend
	group string
}

var noteScript = redis.NewScript(`
local before = tonumber(redis.call('GET', KEYS[1]) or '0')
redis.call('SET', KEYS[1], math.max(before, tonumber(ARGV[1])), 'PX', ARGV[2])
return before`)

func (n notes) Note(ctx context.Context, id string, crashes int) (int, error) {
	return within(ctx, func() (int, error) {
		return noteScript.Run(ctx, n.client, []string{n.key(n.group, "suspect:"+id)}, crashes, millis(probation.Retention)).Int()
	})
}

func (n notes) Clear(ctx context.Context, id string) error {
	_, err := within(ctx, func() (int64, error) { return n.client.Del(ctx, n.key(n.group, "suspect:"+id)).Result() })
	return err
}
