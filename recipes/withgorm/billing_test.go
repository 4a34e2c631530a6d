package withgorm_test

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/oncewardtest"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/recipes/withgorm"
	"github.com/onceward/onceward/store"
)

var errChangedMind = errors.New("changed my mind")

type fixture struct {
	*withgorm.Billing
	orm *gorm.DB
	db  *store.DB[*sql.Tx]
}

func newFixture(t *testing.T, prepared bool) fixture {
	t.Helper()
	_, pool := oncewardtest.Postgres(t, testenv.Postgres(t), store.Config{})
	orm, err := gorm.Open(postgres.New(postgres.Config{Conn: pool}), &gorm.Config{PrepareStmt: prepared, Logger: logger.Discard})
	require.NoError(t, err)
	require.NoError(t, orm.AutoMigrate(&withgorm.Invoice{}, &withgorm.Line{}, &withgorm.Letter{}))
	db, err := withgorm.NewStore(orm)
	require.NoError(t, err)
	billing, err := withgorm.NewBilling(orm, db)
	require.NoError(t, err)
	return fixture{billing, orm, db}
}

func invoice(id string, cents int64) withgorm.Invoice {
	return withgorm.Invoice{ID: id, Lines: []withgorm.Line{{Cents: cents}}}
}

func TestGORMSharesATransaction(t *testing.T) {
	tests := []struct {
		name              string
		act               func(*testing.T, fixture)
		invoices, letters int // an invoice has one line and one message
	}{
		{name: "Onceward's rollback undoes what GORM wrote", act: func(t *testing.T, f fixture) {
			require.ErrorIs(t, f.db.InTx(t.Context(), func(ctx context.Context, tx *sql.Tx) error {
				require.NoError(t, withgorm.Join(ctx, f.orm, tx).Create(new(invoice("a", 1))).Error)
				return errChangedMind
			}), errChangedMind)
		}},
		{name: "a refused line leaves no invoice and no message", act: func(t *testing.T, f fixture) {
			_, err := f.Issue(t.Context(), "customer-1", "key", -1)
			require.ErrorContains(t, err, "check constraint")
		}},
		{name: "a retry replays the invoice", invoices: 1, act: func(t *testing.T, f fixture) {
			first, err := f.Issue(t.Context(), "customer-1", "key", 450)
			require.NoError(t, err)
			retry, err := f.Issue(t.Context(), "customer-1", "key", 450)
			require.NoError(t, err)
			assert.True(t, retry.Replayed)
			assert.Equal(t, first.Value, retry.Value)
		}},
		{name: "GORM's Transaction inside Onceward's is a savepoint", letters: 1, act: func(t *testing.T, f fixture) {
			require.NoError(t, f.db.InTx(t.Context(), func(ctx context.Context, tx *sql.Tx) error {
				session := withgorm.Join(ctx, f.orm, tx)
				require.ErrorContains(t, session.Transaction(func(inner *gorm.DB) error {
					return inner.Create(new(invoice("a", -1))).Error
				}), "check constraint")
				return session.Create(&withgorm.Letter{}).Error
			}))
		}},
		{name: "GORM's rollback undoes what was enqueued", act: func(t *testing.T, f fixture) {
			require.ErrorContains(t, f.Import(t.Context(), invoice("a", 1), invoice("b", -1)), "check constraint")
		}},
		{name: "what GORM commits is applied once, though delivered twice", invoices: 2, letters: 2, act: func(t *testing.T, f fixture) {
			require.NoError(t, f.Import(t.Context(), invoice("a", 1), invoice("b", 2)))
			room, err := withgorm.NewPostRoom(f.orm, f.db)
			require.NoError(t, err)
			relay, err := outbox.NewRelay(f.db, oncewardtest.Twice(room.Handle), outbox.RelayConfig{})
			require.NoError(t, err)
			oncewardtest.Run(t, relay.Run)
			oncewardtest.AwaitDelivered(t, f.db)
		}},
		{name: "a session outside a transaction is refused", act: func(t *testing.T, f fixture) {
			_, err := withgorm.SQLTx(f.orm)
			require.ErrorIs(t, err, withgorm.ErrNoTransaction)
		}},
	}
	for mode, prepared := range map[string]bool{"plain": false, "PrepareStmt": true} {
		for _, tt := range tests {
			t.Run(mode+"/"+tt.name, func(t *testing.T) {
				t.Parallel()
				f := newFixture(t, prepared)

				tt.act(t, f)

				for table, want := range map[string]int{"invoices": tt.invoices, "lines": tt.invoices, "letters": tt.letters} {
					var rows int64
					require.NoError(t, f.orm.Table(table).Count(&rows).Error)
					assert.EqualValues(t, want, rows, table)
				}
				assert.Len(t, oncewardtest.Enqueued(t, f.db), tt.invoices)
			})
		}
	}
}
