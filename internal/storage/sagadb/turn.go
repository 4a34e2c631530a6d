package sagadb

import (
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// BeginWrites marks the place in a turn's transaction that UndoWrites returns to.
func (Table) BeginWrites() storage.Op { return driver.SQL(`SAVEPOINT onceward_turn`) }

// UndoWrites takes back all since BeginWrites, and keeps the locks from before it. Run
// it alone: a failed transaction cannot prepare the rest of a pipeline.
func (Table) UndoWrites() storage.Op { return driver.SQL(`ROLLBACK TO SAVEPOINT onceward_turn`) }

// SaveTurn writes c to a process that the transaction has locked. A negative version
// makes it a new instance, as InsertLatest does.
func (t Table) SaveTurn(c *Checkpoint, previous string) storage.Op {
	switch {
	case c.Version >= 0:
		return t.Save(c, new(Receipt))
	case c.LastError == "":
		return t.InsertLatest(c, previous)
	}
	return driver.Ops{t.InsertLatest(c, previous), driver.SQL(`UPDATE {sagas} SET error = $2 WHERE id = $1`, c.ID, c.LastError)}
}

// SaveFinalState changes the state of a process that has ended, and not its status or expiry.
func (Table) SaveFinalState(id string, state []byte) storage.Op {
	return driver.SQL(`UPDATE {sagas} SET state = $2, version = version + 1, updated_at = {now} WHERE id = $1`, id, state)
}
