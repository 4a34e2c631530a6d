package outbox

import (
	"cmp"
	"context"
	"hash/maphash"

	"github.com/onceward/onceward/internal/storage/outboxdb"
)

// scanRows bounds one round of a scout's.
const scanRows = 16384

// scout reads ahead of the cursor, takes the rows that there is room for, and passes
// over the rest. Once it has passed over a row it passes over every later one of that
// key, whatever its topic, and that is what keeps a key's order. It never goes back:
// what it has passed over is left to the cursor, or to a later scout.
type scout struct {
	floor   int64
	passed  keyFilter
	taken   int
	scanned int // in its last round

	// topic is that of the rows passed over, and mixed says that they have several.
	topic string
	mixed bool
}

func (s *scout) pass(topic, key string) {
	s.passed.add(key)
	if s.topic == "" {
		s.topic = topic
	}
	s.mixed = s.mixed || topic != s.topic
}

// scan moves s on by one round, and reports whether it has reached the end. After an
// error s must be dropped.
func (d *dispatcher) scan(ctx context.Context, s *scout) (found, all bool, err error) {
	var seqs []int64
	s.scanned = 0
	loads, free := d.pool.loads(), d.window.free()
	inFront := map[string]string{} // for each key taken, the topic that answers for it
	s.floor, all, err = d.table.Scan(ctx, &d.cursor, d.reading, s.floor, scanRows, func(r *outboxdb.Stub) {
		if s.scanned++; d.window.fresh[r.Seq] != nil {
			return
		}
		payer := r.Topic
		takes := fitsAhead(loads[payer], free)
		if takes && r.Key != "" {
			payer = cmp.Or(inFront[r.Key], d.pool.topicInFront(r.Key), payer)
			takes = fitsAhead(loads[payer], free) && !s.passed.has(r.Key) && d.trimmed[r.Key] == 0
		}
		if !takes {
			s.pass(r.Topic, r.Key)
			return
		}
		l := rowLoad(r.Size)
		seqs, loads[payer], free, inFront[r.Key] = append(seqs, r.Seq), loads[payer].plus(l), free.minus(l), payer
	})
	if err != nil || len(seqs) == 0 {
		return false, all, err
	}
	var entries []*entry
	if err := d.table.Fetch(ctx, d.reading, seqs, func(r *outboxdb.Row) { entries = append(entries, d.newEntry(r)) }); err != nil {
		return false, false, err
	}
	d.admit(entries)
	s.taken += len(entries)
	return true, all, nil
}

// keyFilter is a set of keys in 4 MiB, however many they are. It may wrongly have a
// key: about one in 500,000 when it holds 100,000, and one in 2,000 at a million. The
// next scout has another seed, and so makes other mistakes. It never has the empty key.
type keyFilter struct {
	seed  maphash.Seed
	words []uint64
}

const filterWords = 1 << 19

func (f *keyFilter) bits(key string) (word *uint64, mask uint64) {
	h := maphash.String(f.seed, key)
	for i := range 5 {
		mask |= 1 << (h >> (6 * i) & 63)
	}
	return &f.words[h>>32%filterWords], mask
}

func (f *keyFilter) add(key string) {
	if key == "" {
		return
	}
	if f.words == nil {
		f.seed, f.words = maphash.MakeSeed(), make([]uint64, filterWords)
	}
	word, mask := f.bits(key)
	*word |= mask
}

func (f *keyFilter) has(key string) bool {
	if f.words == nil {
		return false
	}
	word, mask := f.bits(key)
	return *word&mask == mask
}
