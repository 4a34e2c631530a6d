package outbox

import "github.com/onceward/onceward/internal/storage/outboxdb"

// A relay holds no more than this in memory, whatever the backlog.
const (
	windowRows  = 4096
	windowBytes = 16 << 20
)

// window is the rows that a relay has read and not yet settled.
type window struct {
	entries  map[*entry]struct{}
	bytes    int
	perShard [outboxdb.Shards]int
}

func (w *window) add(e *entry) {
	w.entries[e] = struct{}{}
	w.bytes += e.Size
	w.perShard[e.Shard]++
}

func (w *window) remove(e *entry) {
	delete(w.entries, e)
	w.bytes -= e.Size
	w.perShard[e.Shard]--
}

// room returns how much more may be read, or zeros if it is too little to be
// worth a query.
func (w *window) room() (rows, bytes int) {
	rows, bytes = windowRows-len(w.entries), windowBytes-w.bytes
	if rows < windowRows/8 || bytes < windowBytes/8 {
		return 0, 0
	}
	return rows, bytes
}

// seqs returns the held rows, or else the outbox's rows, above floor.
func (w *window) seqs(held bool, floor int64) []int64 {
	var seqs []int64
	for e := range w.entries {
		if e.Seq > floor && e.Held() == held {
			seqs = append(seqs, e.Seq)
		}
	}
	return seqs
}

// shards returns the mask of the shards that have a row in the window.
func (w *window) shards() (mask int64) {
	for shard, n := range w.perShard {
		if n > 0 {
			mask |= 1 << shard
		}
	}
	return mask
}
