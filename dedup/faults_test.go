package dedup_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/testkit/testredis"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

func TestEffectsHappenOnceUnderEverySetting(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		db = db.Reopen(t, store.Config{Logger: quiet})
		withEffects(t, db)
		var failed sync.Map
		flaky := func(ctx context.Context, tx testdb.Tx, m onceward.Message) error {
			if err := effect(ctx, tx, m); err != nil {
				return err
			}
			if m.ID == "00" {
				return onceward.Permanent(errBoom)
			}
			if _, again := failed.LoadOrStore(m.ID, true); !again && m.ID[1] == '5' {
				return errBoom
			}
			return nil
		}
		cfg := dedup.Config{Backoff: onceward.Backoff{Initial: time.Millisecond}}
		single, err := dedup.NewConsumer(db.Store, "g", flaky, cfg)
		require.NoError(t, err)
		consumers := []*dedup.Consumer{single}
		for range 2 {
			c, err := dedup.NewBatchConsumer(db.Store, "g", func(ctx context.Context, tx testdb.Tx, batch []onceward.Message) error {
				for _, m := range batch {
					if err := flaky(ctx, tx, m); err != nil {
						return err
					}
				}
				return nil
			}, cfg)
			require.NoError(t, err)
			consumers = append(consumers, c)
		}
		var want []string
		var done []<-chan error
		for i := range 30 {
			m := message(fmt.Sprintf("%02d", i))
			want = append(want, m.ID)
			for _, c := range consumers {
				done = append(done, inBackground(func() error { return deliver(t.Context(), c, m) }))
			}
		}
		require.Empty(t, failures(t, done))
		require.Equal(t, want[1:], effects(t, db))

		// The leased form and the operator's statements work under the setting too.
		f := sqlForm(t, db, db.URL, sqlForms["leased"])
		require.Len(t, f.parked(t, ""), 1)
		require.NoError(t, f.letters.Replay(t.Context(), "g", "00"))
		stop := testdb.Start(t, f.consumer("g", refuse, cfg).Run)
		f.await(t, "g", 1, onceward.OutcomeParked)
		stop()
		require.NoError(t, f.letters.Discard(t.Context(), "g", "00"))
	})
}

func TestALostCommitReplyIsNoFailureAndHasNoSecondEffect(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		withEffects(t, db)
		proxy := faultproxy.New(t, db.URL)
		far, cfg := db.Via(t, proxy.URL(), store.Config{Logger: quiet}), dedup.Config{MaxAttempts: 1, Backoff: atOnce}
		c, err := dedup.NewConsumer(far.Store, "g", effect, cfg)
		require.NoError(t, err)
		proxy.LoseCommitReply()
		require.ErrorIs(t, c.Handle(t.Context(), message("a")), store.ErrCommitUnknown)
		require.NoError(t, deliver(t.Context(), c, message("a")))

		g := newGate(t, far, cfg, func(ctx context.Context, tx testdb.Tx, batch []onceward.Message) error {
			proxy.LoseCommitReply()
			return effectAll(ctx, tx, batch)
		})
		done := g.line(t.Context(), t, "bc")
		g.open()
		require.Len(t, failures(t, done), 2)
		require.NoError(t, deliver(t.Context(), g.Consumer, message("b")))
		require.Equal(t, []string{"a", "b", "c"}, effects(t, db))
		require.Zero(t, db.Int(t, `SELECT count(*) FROM {dedup_marks} WHERE state <> 'done'`))
	})
}

func TestADatabaseOutageSpendsNoAttempt(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		withEffects(t, db)
		proxy := faultproxy.New(t, db.URL)
		cut := sync.OnceFunc(proxy.Cut)
		c, err := dedup.NewConsumer(db.Via(t, proxy.URL(), store.Config{Logger: quiet}).Store, "g",
			func(ctx context.Context, tx testdb.Tx, m onceward.Message) error {
				cut()
				return effect(ctx, tx, m)
			}, dedup.Config{MaxAttempts: 1, Backoff: atOnce})
		require.NoError(t, err)
		require.ErrorIs(t, c.Handle(t.Context(), message("a")), onceward.ErrUnavailable)
		proxy.Refuse()
		require.ErrorIs(t, c.Handle(t.Context(), message("a")), onceward.ErrUnavailable)
		proxy.Restore()
		require.NoError(t, deliver(t.Context(), c, message("a")))
		require.Equal(t, []string{"a"}, effects(t, db))
	})
}

func TestAMessageThatCouldNotBeParkedComesAgain(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	db.Exec(t, `DROP TABLE {dedup_parked}`)
	for name, build := range sqlForms {
		retryDelay(t, sqlForm(t, db, db.URL, build).consumer(name, refuse, dedup.Config{}).Handle(t.Context(), message("a")))
	}
}

func TestAHoldersFailureCountsForNothingOnceItsLeaseIsTaken(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		later := db.Reopen(t, store.Config{})
		later.Core().Advance(2 * time.Hour)
		h := returning()
		taker, err := sqlForms["leased"](later, "g", h.handle, dedup.Config{})
		require.NoError(t, err)
		f := sqlForm(t, db, db.URL, sqlForms["leased"])
		holder := f.consumer("g", func(ctx context.Context, m onceward.Message) error {
			require.NoError(t, taker.Handle(ctx, m))
			return onceward.Permanent(errBoom)
		}, dedup.Config{LeaseTime: time.Hour})
		require.ErrorContains(t, holder.Handle(t.Context(), message("a")), "overtook")
		require.Equal(t, 1, h.count())
		require.Empty(t, f.parked(t, "g"))
	})
}

func TestLeases(t *testing.T) {
	t.Parallel()
	const shortLease = 500 * time.Millisecond
	onRedis := func(server func(testing.TB) string) func(*testing.T) (*faultproxy.Proxy, form, form) {
		return func(t *testing.T) (*faultproxy.Proxy, form, form) {
			url, prefix := server(t), testenv.Name(t)
			proxy := faultproxy.New(t, url)
			return proxy, redisForm(t, proxy.URL(), prefix), redisForm(t, url, prefix)
		}
	}
	for name, open := range map[string]func(*testing.T) (proxy *faultproxy.Proxy, far, near form){
		"sql": func(t *testing.T) (*faultproxy.Proxy, form, form) {
			db := testdb.New(t, testdb.Pgx)
			proxy := faultproxy.New(t, db.URL)
			return proxy, sqlForm(t, db, proxy.URL(), sqlForms["leased"]), sqlForm(t, db, db.URL, sqlForms["leased"])
		},
		"redis":         onRedis(testenv.Redis),
		"redis cluster": onRedis(testenv.RedisCluster),
	} {
		lasting := func(lease time.Duration) dedup.Config {
			return dedup.Config{MaxAttempts: 1, LeaseTime: lease, Backoff: atOnce}
		}
		t.Run(name+" holder that is cut off stops and is replaced", func(t *testing.T) {
			t.Parallel()
			proxy, far, near := open(t)
			testdb.Stretch(t, "a lease is granted in time to use", shortLease, func(lease time.Duration) (ran bool) {
				h, m := returning(), message(lease.String())
				holder := far.consumer("g", func(ctx context.Context, m onceward.Message) error {
					ran = true
					proxy.Refuse()
					defer proxy.Restore()
					testdb.Receive(t, ctx.Done())
					require.NoError(t, deliver(t.Context(), near.consumer("g", h.handle, lasting(testdb.Patience)), m))
					return ctx.Err()
				}, lasting(lease))
				err := holder.Handle(t.Context(), m)
				if !ran {
					return false
				}
				require.ErrorContains(t, err, "lease lost")
				require.NoError(t, deliver(t.Context(), holder, m))
				require.Equal(t, 1, h.count())
				require.Empty(t, near.parked(t, "g"))
				return true
			})
		})
		t.Run(name+" lease outlasts its length while the handler runs", func(t *testing.T) {
			t.Parallel()
			_, far, near := open(t)
			testdb.Stretch(t, "a rival is kept out", shortLease, func(lease time.Duration) (kept bool) {
				rival := near.consumer("g", refuse, lasting(lease))
				err := far.consumer("g", func(ctx context.Context, m onceward.Message) error {
					for began := time.Now(); time.Since(began) < lease*3/2; time.Sleep(lease / 8) {
						err := rival.Handle(t.Context(), m)
						if err == nil {
							return errBoom
						}
						retryDelay(t, err)
					}
					kept = ctx.Err() == nil
					return ctx.Err()
				}, lasting(lease)).Handle(t.Context(), message(lease.String()))
				return kept && err == nil
			})
		})
	}
}

func TestRedisCommandsMayBeResent(t *testing.T) {
	t.Parallel()
	testredis.Each(t, resendCommands)
}

func resendCommands(t *testing.T, url string) {
	proxy := faultproxy.New(t, url)
	f := redisForm(t, proxy.URL(), testenv.Name(t))
	// The first round loads the scripts, so that the replies lost are real ones.
	for _, lose := range []func(){func() {}, func() { proxy.LoseReply([]byte("evalsha")) }} {
		group, calls := testenv.Name(t), 0
		c := f.consumer(group, func(context.Context, onceward.Message) error {
			calls++
			lose()
			return onceward.Permanent(errBoom)
		}, dedup.Config{})
		for id, unpark := range map[string]func(context.Context, string, string) error{"a": f.letters.Replay, "b": f.letters.Discard} {
			lose()
			require.NoError(t, c.Handle(t.Context(), message(id)))
			require.Equal(t, 1, f.parked(t, group)[0].Attempts)
			lose()
			require.NoError(t, unpark(t.Context(), group, id))
		}
		require.Equal(t, 2, calls)
	}
}

func TestPruningTakesOnlyWhatHasExpiredAndIsNotPending(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		f, hour := sqlForm(t, db, db.URL, sqlForms["single"]), dedup.Config{Retention: time.Hour}
		for _, id := range []string{"parked", "discarded", "replaying"} {
			require.NoError(t, f.consumer("g", refuse, hour).Handle(t.Context(), message(id)))
		}
		require.NoError(t, f.letters.Discard(t.Context(), "g", "discarded"))
		require.NoError(t, f.letters.Replay(t.Context(), "g", "replaying"))
		require.ErrorIs(t, f.consumer("g", returning(errBoom).handle, hour).Handle(t.Context(), message("replaying")), errBoom)
		require.NoError(t, f.consumer("g", returning().handle, hour).Handle(t.Context(), message("old")))
		require.NoError(t, f.consumer("g", returning().handle, dedup.Config{}).Handle(t.Context(), message("young")))

		db.Core().Advance(2 * time.Hour)
		c, err := dedup.NewConsumer(db.Store, "another", effect, dedup.Config{})
		require.NoError(t, err)
		testdb.Start(t, c.Run)
		db.AwaitInt(t, 0, `SELECT count(*) FROM {dedup_marks} WHERE id = 'old'`)
		left, err := dedupdb.New(db.Core()).Prune(t.Context())
		require.NoError(t, err)
		require.Zero(t, left)
		require.Equal(t, []string{"parked", "replaying", "young"}, testdb.Column[string](t, db, `SELECT id FROM {dedup_marks} ORDER BY id`))
	})
}

func TestAMarkKeepsWhatATraceNeeds(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		m := message("a")
		m.Origin.CorrelationID = "request"
		for name, build := range sqlForms {
			c := sqlForm(t, db, db.URL, build).consumer(name, returning(errBoom).handle, dedup.Config{Backoff: atOnce})
			require.NoError(t, deliver(t.Context(), c, m))
		}
		require.Equal(t, len(sqlForms), db.Int(t, `SELECT count(*) FROM {dedup_marks}
			WHERE correlation_id = 'request' AND topic = 'order.placed' AND state = 'done' AND attempts = 2 AND error = 'boom'`))
	})
}

func TestRunRefusesADatabaseWithNoTables(t *testing.T) {
	c, err := dedup.NewConsumer(testdb.Empty(t, testdb.SQLite).Store, "g", effect, dedup.Config{})
	require.NoError(t, err)
	require.ErrorIs(t, c.Run(t.Context()), store.ErrNotMigrated)
}

func TestAMessageThatKeepsBreakingItsBatchsCommitIsFoundAndParked(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		withEffects(t, db)
		db.Exec(t, `CREATE FUNCTION {hang_up}() RETURNS trigger LANGUAGE plpgsql AS
			$$ BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(1); RETURN NULL; END $$`)
		db.Exec(t, `CREATE CONSTRAINT TRIGGER fault AFTER INSERT ON {effects} INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.id = 'b') EXECUTE FUNCTION {hang_up}()`)
		inHandler, leave := make(chan struct{}), make(chan struct{})
		c, err := dedup.NewBatchConsumer(db.Store, "g", func(ctx context.Context, tx testdb.Tx, batch []onceward.Message) error {
			if batch[0].Topic == "gate" {
				inHandler <- struct{}{}
				<-leave
				return nil
			}
			return effectAll(ctx, tx, batch)
		}, dedup.Config{MaxAttempts: 1, Backoff: atOnce})
		require.NoError(t, err)

		// The transport always brings the three together.
		for round, left := 0, 3; left > 0; round++ {
			require.Less(t, round, 10, "they are retried for ever")
			held := inBackground(func() error { return c.Handle(t.Context(), onceward.Message{ID: fmt.Sprint(round), Topic: "gate"}) })
			testdb.Receive(t, inHandler)
			done := (&gate{Consumer: c}).line(t.Context(), t, "abc")
			leave <- struct{}{}
			require.NoError(t, testdb.Receive(t, held))
			left = len(failures(t, done))
		}
		require.Equal(t, []string{"a", "c"}, effects(t, db))
		_, err = dedup.NewDeadLetters(db.Store).Get(t.Context(), "g", "b")
		require.NoError(t, err)
	})
}

func TestADatabaseThatAnswersButTakesNoWritesParksNothing(t *testing.T) {
	t.Parallel()
	failInserts := func(table, state string) func(*testing.T, *testdb.DB) *testdb.DB {
		return func(t *testing.T, db *testdb.DB) *testdb.DB {
			db.Exec(t, `CREATE FUNCTION {fail}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE USING ERRCODE = '`+state+`'; END $$`)
			db.Exec(t, `CREATE TRIGGER fail BEFORE INSERT ON `+table+` EXECUTE FUNCTION {fail}()`)
			return db
		}
	}
	for _, tt := range []struct {
		name, deliveries string
		broken           func(*testing.T, *testdb.DB) *testdb.DB
	}{
		{"the disk is full for the outbox", "aaaa", failInserts("{outbox}", "53100")},
		{"the outbox is locked", "aaaa", failInserts("{outbox}", "55P03")},
		{"the disk is full for every message's own write", "abababab", failInserts("{effects}", "53100")},
		{"it only reads", "aaaa", func(t *testing.T, db *testdb.DB) *testdb.DB { return db.With(t, "default_transaction_read_only", "on") }},
		{"the outbox's sequence is behind its table", "a", func(t *testing.T, db *testdb.DB) *testdb.DB {
			db.Exec(t, `INSERT INTO {outbox} (created_at, shard, id, topic, key, correlation_id, envelope, payload)
				SELECT {now}, 0, '', '', '', '', '', '' FROM generate_series(1, 100)`)
			db.Exec(t, `SELECT setval('{outbox_seq}', 1, false)`)
			return db
		}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			db := testdb.New(t, testdb.Pgx)
			withEffects(t, db)
			broken := tt.broken(t, db).Store
			c, err := sqlForms["leased"](db, "g", func(ctx context.Context, m onceward.Message) error {
				return broken.InTx(ctx, func(ctx context.Context, tx testdb.Tx) error {
					if err := effect(ctx, tx, m); err != nil {
						return err
					}
					return outbox.New(broken).Enqueue(ctx, tx, m)
				})
			}, dedup.Config{MaxAttempts: 1, Backoff: atOnce})
			require.NoError(t, err)
			for _, id := range tt.deliveries {
				require.ErrorIs(t, c.Handle(t.Context(), message(string(id))), onceward.ErrUnavailable)
			}
		})
	}
}
