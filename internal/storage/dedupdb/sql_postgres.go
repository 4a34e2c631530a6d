package dedupdb

const (
	// Rows are inserted in the order in which unnest yields them.
	postgresMarkNewSQL = insertMark + `, due_at)
		SELECT id, $2::text, topic, correlation_id, (SELECT {after $5}), {now}, $6::text, $7::integer, (SELECT {after $8})
		FROM (SELECT unnest($1::text[]) AS id, unnest($3::text[]) AS topic, unnest($4::text[]) AS correlation_id) batch` + onConflict + `NOTHING RETURNING id`

	postgresStatesSQL = `SELECT id, state FROM {dedup_marks} WHERE id = ANY($1::text[]) AND consumer_group = $2`
)
