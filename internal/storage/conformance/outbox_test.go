package conformance

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/work/lease"
)

const allShards = -1

// relay is the only relay of an outbox.
type relay struct {
	outboxdb.Table
	site
	cursor outboxdb.Cursor
}

func newRelay(t *testing.T, s site) *relay {
	r := &relay{Table: outboxdb.New(s.core), site: s}
	_, err := r.Join(t.Context(), "relay", forever)
	require.NoError(t, err)
	return r
}

// enqueue commits a message for each id, whose key is the id's part before a dash.
func (r *relay) enqueue(ctx context.Context, ids ...string) error {
	var msgs []onceward.Message
	for _, id := range ids {
		key, _, _ := strings.Cut(id, "-")
		msgs = append(msgs, onceward.Message{ID: id, Topic: "topic", Key: key, Payload: make([]byte, 100)})
	}
	batch, err := r.Prepare(ctx, msgs)
	if err != nil {
		return err
	}
	return r.transact(ctx, batch.Insert, func(*storage.Txn[testdb.Tx]) error { return nil })
}

var everything = outboxdb.Page{Shards: allShards, Rows: 1000, Bytes: 1 << 20}

func (r *relay) read(t *testing.T, page outboxdb.Page, skipKeys ...string) (rows []outboxdb.Row, all bool) {
	all, err := r.Read(t.Context(), &r.cursor, page, skipKeys, func(row *outboxdb.Row) { rows = append(rows, *row) })
	require.NoError(t, err)
	return rows, all
}

func (r *relay) untried(t *testing.T) []outboxdb.Row {
	rows, _ := r.read(t, everything)
	return rows
}

func (r *relay) due(t *testing.T) (rows []outboxdb.Row) {
	_, err := r.ReadHeld(t.Context(), everything, false, nil, func(row *outboxdb.Row) { rows = append(rows, *row) })
	require.NoError(t, err)
	return rows
}

func (r *relay) deliver(t *testing.T, rows ...outboxdb.Row) error {
	var s outboxdb.Settlement
	for _, row := range rows {
		s.Delivered(&row)
	}
	_, err := r.Settle(t.Context(), "relay", &s)
	return err
}

func idsOf(rows []outboxdb.Row) (ids []string) {
	for _, row := range rows {
		ids = append(ids, row.Message.ID)
	}
	return ids
}

func TestOutbox(t *testing.T) {
	hold(t, []contract{
		{"a read keeps the order, and its bounds", func(t *testing.T, s site) {
			r := newRelay(t, s)
			require.NoError(t, r.enqueue(t.Context(), "c", "a", "b"))
			require.NoError(t, r.enqueue(t.Context(), "d"))
			whole := r.untried(t)
			require.Equal(t, []string{"c", "a", "b", "d"}, idsOf(whole))
			for _, tt := range []struct {
				name     string
				change   func(*outboxdb.Page)
				skipKeys []string
				want     string
				all      bool
			}{
				{"rows", func(p *outboxdb.Page) { p.Rows = 2 }, nil, "ca", false},
				{"bytes", func(p *outboxdb.Page) { p.Bytes = whole[0].Size + 1 }, nil, "ca", false},
				{"shards", func(p *outboxdb.Page) { p.Shards = 1 << whole[2].Shard }, nil, "b", true},
				{"seqs and keys", func(p *outboxdb.Page) { p.Skip = []int64{whole[1].Seq} }, []string{"d", "C"}, "cb", true},
			} {
				page := everything
				tt.change(&page)
				rows, all := r.read(t, page, tt.skipKeys...)
				assert.Equal(t, []any{tt.want, tt.all}, []any{strings.Join(idsOf(rows), ""), all}, tt.name)
			}
		}},
		{"a cursor passes no message, whenever it commits", func(t *testing.T, s site) {
			r, written := newRelay(t, s), make(chan error, rivals)
			const each = 15
			for w := range rivals {
				go func() {
					var err error
					for i := range each {
						err = errors.Join(err, r.enqueue(t.Context(), fmt.Sprintf("%d-%02d", w, i)))
					}
					written <- err
				}()
			}
			byKey := map[string][]string{}
			for last := false; !last; {
				last = len(written) == rivals
				_, err := r.Probe(t.Context(), &r.cursor, allShards, nil)
				require.NoError(t, err)
				rows := r.untried(t)
				require.NoError(t, r.deliver(t, rows...))
				for _, row := range rows {
					byKey[row.Message.Key] = append(byKey[row.Message.Key], row.Message.ID)
				}
			}
			for w := range rivals {
				require.NoError(t, <-written)
				assert.Len(t, byKey[fmt.Sprint(w)], each)
				assert.IsIncreasing(t, byKey[fmt.Sprint(w)])
			}
		}},
		{"a failure holds back its own key until it is delivered, however often it is settled", func(t *testing.T, s site) {
			r := newRelay(t, s)
			require.NoError(t, r.enqueue(t.Context(), append([]string{"a-0"}, lookalikes...)...))
			var failed outboxdb.Settlement
			failed.Failed(&r.untried(t)[0], outboxdb.Failure{Blocks: true, Attempts: 3, Delay: time.Hour})
			for range 2 {
				_, err := r.Settle(t.Context(), "relay", &failed)
				require.NoError(t, err)
			}
			assert.Equal(t, lookalikes[1:], idsOf(r.untried(t)))
			assert.Empty(t, r.due(t))

			s.core.Advance(2 * time.Hour)
			due := r.due(t)
			require.Len(t, due, 1)
			assert.Equal(t, []any{"a-0", outboxdb.Retrying, 3}, []any{due[0].Message.ID, due[0].State, due[0].Attempts})
			require.NoError(t, r.deliver(t, due...))
			assert.Equal(t, lookalikes, idsOf(r.untried(t)))
		}},
		{"a delayed message can be cancelled until it is due, and then joins the end", func(t *testing.T, s site) {
			r := newRelay(t, s)
			cancel := func(id string) bool {
				cancelled, err := r.Cancel(t.Context(), s.core.Run, id)
				require.NoError(t, err)
				return cancelled
			}
			for _, id := range []string{"kept", "cancelled"} {
				batch, err := r.Prepare(t.Context(), []onceward.Message{{ID: id, Topic: "topic"}})
				require.NoError(t, err)
				require.NoError(t, batch.Delay(t.Context(), s.core.Run, time.Hour))
			}
			require.NoError(t, r.enqueue(t.Context(), "later"))
			assert.True(t, cancel("cancelled"))
			s.core.Advance(2 * time.Hour)
			assert.False(t, cancel("kept"))
			due := r.due(t)
			require.Len(t, due, 1)
			for _, want := range []int64{1, 0} {
				promoted, err := r.Promote(t.Context(), "relay", []int64{due[0].Seq})
				require.NoError(t, err)
				assert.Equal(t, want, promoted)
			}
			assert.Equal(t, []string{"later", "kept"}, idsOf(r.untried(t)))
		}},
		{"a shard has one relay", func(t *testing.T, s site) {
			table := outboxdb.New(s.core)
			race(t, func(owner string) ([]string, error) { return table.Join(t.Context(), owner, forever) })
			for turn := int64(1); turn < 20; turn += 2 {
				take := func(want, turn int64) []int64 {
					return race(t, func(owner string) ([]int64, error) {
						taken, err := table.TakeShards(t.Context(), owner, want, turn)
						return only(taken.Shards, taken.Shards != 0), err
					})
				}
				require.Equal(t, []int64{allShards}, take(allShards, turn))
				require.Empty(t, take(0, turn+1))
			}
		}},
		{"a relay that was evicted changes nothing", func(t *testing.T, s site) {
			r := newRelay(t, s)
			require.NoError(t, r.enqueue(t.Context(), "a"))
			s.core.Advance(2 * forever)
			_, err := r.Join(t.Context(), "next", forever)
			require.NoError(t, err)
			_, err = r.TakeShards(t.Context(), "next", allShards, 1)
			require.NoError(t, err)

			members, err := r.Renew(t.Context(), "relay", forever)
			require.NoError(t, err)
			assert.Equal(t, []string{"next"}, members)
			_, err = r.TakeShards(t.Context(), "relay", allShards, 1)
			require.ErrorIs(t, err, lease.ErrLost)
			require.ErrorIs(t, r.deliver(t, r.untried(t)...), lease.ErrLost)
			assert.Len(t, r.untried(t), 1)
		}},
	})
}
