package storage

// FoundSchemaSQL is the schema in which the search path finds the library's tables,
// or would create them.
const FoundSchemaSQL = `coalesce((SELECT n.nspname FROM pg_class t JOIN pg_namespace n ON n.oid = t.relnamespace
	WHERE t.oid = to_regclass('onceward_migrations')), current_schema(), '')::text`

// Lock returns the statement that takes turns, until the transaction ends, on a
// name within one of the library's tables. Every process on that table gets the
// same lock, whether it names the schema or finds it by its search path.
func (c *Core) Lock(table, name string) Statement {
	if c.Dialect != Postgres {
		return Statement{} // a transaction has the one write lock
	}
	// The lock is a hash of the table's name as a process with a schema writes it,
	// and must stay so for the releases that run beside this one.
	const lock = `pg_advisory_xact_lock(hashtextextended(`
	written := `'{` + table + `}'`
	if c.Schema != "" {
		return Statement{SQL: `SELECT ` + lock + written + ` || $1::text, 0))`, Args: []any{name}}
	}
	// With no schema, the first release hashes the bare name. So both are taken.
	return Statement{
		SQL:  `SELECT ` + lock + written + ` || $1::text, 0)), ` + lock + `'"' || ` + FoundSchemaSQL + ` || '".' || ` + written + ` || $1::text, 0))`,
		Args: []any{name},
	}
}
