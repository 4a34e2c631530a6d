package outbox

import "github.com/onceward/onceward/internal/storage/outboxdb"

// One topic may have this much in memory, whatever the backlog, and all the topics
// together twice as much.
const (
	windowRows  = 4096
	windowBytes = 16 << 20
)

// load is an amount of memory.
type load struct{ rows, bytes int }

// rowLoad counts no row as more than a topic may have, or one could leave no room for others.
func rowLoad(size int) load { return load{1, min(size, windowBytes)} }

func (l load) plus(m load) load  { return load{l.rows + m.rows, l.bytes + m.bytes} }
func (l load) minus(m load) load { return load{l.rows - m.rows, l.bytes - m.bytes} }

// weight compares loads by whichever bound they are nearer to.
func (l load) weight() int { return max(l.rows*(windowBytes/windowRows), l.bytes) }

// window is the rows that a relay has read and not yet settled.
type window struct {
	fresh, held map[int64]*entry // by seq
	used        load
	perShard    [outboxdb.Shards]int
}

func newWindow() window { return window{fresh: map[int64]*entry{}, held: map[int64]*entry{}} }

func (w *window) of(held bool) map[int64]*entry {
	if held {
		return w.held
	}
	return w.fresh
}

func (w *window) add(e *entry) {
	w.of(e.Held())[e.Seq] = e
	w.used = w.used.plus(e.load())
	w.perShard[e.Shard]++
}

func (w *window) remove(e *entry) {
	delete(w.of(e.Held()), e.Seq)
	w.used = w.used.minus(e.load())
	w.perShard[e.Shard]--
}

func (w *window) free() load { return load{2 * windowRows, 2 * windowBytes}.minus(w.used) }

// room returns how much more may be read in order, whatever its topics, when none
// has more than heaviest. A topic may grow until it has as much as is free. The
// result is zero if it is too little to be worth a query.
func (w *window) room(heaviest load) load { return w.roomAt(1, heaviest) }

// roomAhead is room for a topic that is read out of turn. That may grow until it has
// half as much as is free, so topics that hang one after another never fill the window.
func (w *window) roomAhead(has load) load { return w.roomAt(2, has) }

func (w *window) roomAt(ratio int, has load) load {
	free := w.free()
	room := load{(free.rows - ratio*has.rows) / (ratio + 1), (free.bytes - ratio*has.bytes) / (ratio + 1)}
	if room.rows <= 0 || room.bytes <= 0 || room.rows < min(free.rows, windowRows)/8 || room.bytes < min(free.bytes, windowBytes)/8 {
		return load{}
	}
	return room
}

// fitsAhead is the rule of roomAhead for one more row.
func fitsAhead(has, free load) bool { return 2*has.rows < free.rows && 2*has.bytes < free.bytes }

// seqs returns the held rows, or else the outbox's rows, above floor.
func (w *window) seqs(held bool, floor int64) []int64 {
	var seqs []int64
	for seq := range w.of(held) {
		if seq > floor {
			seqs = append(seqs, seq)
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
